"""A model with its mutable training state: the optimizer, the loss scale and the averaged weights."""

import copy
import gc
import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import get_ema_multi_avg_fn, update_bn

from svs.data.sampling import Sampler
from svs.kernels import library as kernels
from svs.models.base import SeparationModel
from svs.settings.schema import FineTuneSettings
from svs.training.batches import Batch
from svs.training.checkpoint import Checkpoint, Tensors
from svs.training.errors import is_out_of_memory, step_down_notice
from svs.training.execution import Execution
from svs.training.fine_tuning import freeze_batch_norms
from svs.training.lora import merge_adapters, with_adapters
from svs.training.ranks import Ranks
from svs.training.recipe import Recipe
from svs.training.speedups import compile_modules, tune_device
from svs.training.weighted_loss import WeightedLoss

log = logging.getLogger(__name__)

STATISTICS_BATCHES = 6


class Objective(nn.Module):
    """A model with its loss as one module: DDP sees only what goes through `forward`."""

    def __init__(self, model: SeparationModel[Any], loss: WeightedLoss) -> None:
        super().__init__()
        self.model = model
        self.loss = loss

    def forward(self, mixtures: Tensor, targets: Tensor) -> Tensor:
        return self.loss(self.model, mixtures, targets)


def _float_tensors(model: nn.Module) -> list[Tensor]:
    return [each.detach() for each in (*model.parameters(), *model.buffers()) if each.is_floating_point()]


class Learner:
    def __init__(
        self,
        model: SeparationModel[Any],
        recipe: Recipe,
        ranks: Ranks,
        execution: Execution,
        fine_tune: FineTuneSettings | None = None,
    ) -> None:
        settings = recipe.settings
        device = ranks.device
        self.recipe = recipe
        self.ranks = ranks
        self.device = device
        self.execution = execution
        tune_device(device)
        self._frozen_norms = bool(fine_tune and fine_tune.freeze_batch_norm)
        self._without_adapters = None
        if fine_tune and fine_tune.lora_rank:
            self._without_adapters = model
            model = with_adapters(model, fine_tune.lora_rank)
        self.model = model.to(device)
        self.model.set_gradient_checkpointing(execution.split.gradient_checkpointing)
        self.objective: nn.Module = Objective(self.model, recipe.loss)
        if ranks.size > 1:
            if execution.syncs_batch_norm and not self._frozen_norms:
                nn.SyncBatchNorm.convert_sync_batchnorm(self.objective)
            self.objective = DistributedDataParallel(self.objective, gradient_as_bucket_view=True)
        # What is validated and kept: the running average of the weights, if there is one.
        self.result = copy.deepcopy(self.model) if settings.average else self.model
        if execution.compiles:
            compile_modules(self.model)
        self.optimizer = recipe.optimizer(
            model.parameters(), lr=settings.learning_rate, weight_decay=settings.weight_decay
        )
        self.precision = execution.precision
        self._uses_kernels = kernels.are_faster(device, self.precision)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.precision == torch.float16)

    def step(self, batch: Batch, learning_rate: float, number: int) -> Tensor:
        """Update the weights from this rank's share of a batch, with no wait for the device.

        Returns the rank's loss, weighted so that the mean over the ranks is the batch's.
        """
        self.model.train()
        if self._frozen_norms:
            freeze_batch_norms(self.model)
        total = self._gradients_that_fit(batch)

        clip_norm = self.recipe.settings.clip_norm
        if clip_norm:
            self.scaler.unscale_(self.optimizer)
            nn.utils.clip_grad_norm_(self.model.parameters(), clip_norm, foreach=self.device.type != "mps")
        for group in self.optimizer.param_groups:
            group["lr"] = learning_rate
        self.scaler.step(self.optimizer)
        self.scaler.update()
        if self.result is not self.model:
            self._update_average(number)
        return total

    def _gradients_that_fit(self, batch: Batch) -> Tensor:
        """After running out of memory, a process on its own steps down and begins the batch again."""
        while True:
            try:
                return self._gradients(batch)
            except (MemoryError, RuntimeError) as error:
                smaller = self.execution.stepped_down()
                if not (is_out_of_memory(error) and smaller and self.ranks.size == 1):
                    raise
            # Only out here has the traceback let go of the activations.
            log.warning("%s", step_down_notice(smaller.split))
            self.execution = smaller
            self.model.set_gradient_checkpointing(smaller.split.gradient_checkpointing)
            gc.collect()
            torch.cuda.empty_cache()

    def _gradients(self, batch: Batch) -> Tensor:
        self.optimizer.zero_grad()
        even_share = self.recipe.settings.batch_size / self.ranks.size
        count = self.execution.split.micro_batches
        micro_batches = zip(
            batch.mixtures.tensor_split(count), batch.targets.tensor_split(count), strict=True
        )
        total = torch.zeros((), device=self.device)
        for number, (mixtures, targets) in enumerate(micro_batches, 1):
            with self._gradient_sync(now=number == count), kernels.enabled(self._uses_kernels):
                with torch.autocast(self.device.type, self.precision, self.precision != torch.float32):
                    loss = self.objective(mixtures, targets) * (len(mixtures) / even_share)
                self.scaler.scale(loss).backward()
            total += loss.detach()
        return total

    @contextmanager
    def merged_result(self) -> Iterator[SeparationModel[Any]]:
        """`result` as an ordinary model, with any adapters merged into its weights."""
        if self._without_adapters is None:
            yield self.result
            return
        yield merge_adapters(self.result, self._without_adapters)
        self._without_adapters.cpu()  # the steps need the device's memory

    def with_fresh_statistics(self, model: SeparationModel[Any], sampler: Sampler) -> SeparationModel[Any]:
        """A copy with its batch norms measured again. Averaged statistics do not fit averaged weights."""
        if self._frozen_norms:
            return model
        settings = self.recipe.settings
        model = copy.deepcopy(model)
        indices = range(max(settings.batch_size // self.execution.split.micro_batches, 1))
        mixtures = (torch.from_numpy(sampler.batch(step, indices)[0]) for step in range(STATISTICS_BATCHES))
        with kernels.enabled(self._uses_kernels):
            update_bn(mixtures, model, self.device)
        return model

    def _gradient_sync(self, now: bool) -> AbstractContextManager[None]:
        if isinstance(self.objective, DistributedDataParallel) and not now:
            return self.objective.no_sync()
        return nullcontext()

    def _update_average(self, number: int) -> None:
        # A lower decay at first, or the random initial weights would linger.
        decay = min(self.recipe.settings.average, (number + 1) / (number + 10))
        get_ema_multi_avg_fn(decay)(_float_tensors(self.result), _float_tensors(self.model), None)

    def tensors(self) -> dict[str, Tensors]:
        moments = self.optimizer.state_dict()["state"]
        return {
            "model": self.model.state_dict(),
            "average": {} if self.result is self.model else self.result.state_dict(),
            "optimizer": {
                f"{i}/{name}": value for i, entry in moments.items() for name, value in entry.items()
            },
        }

    def restore(self, checkpoint: Checkpoint) -> None:
        """Each tensor goes straight to its place on the device. Every rank must call it."""
        _copy_into(self.model, checkpoint.shared("model"))
        if self.result is not self.model:  # a trial keeps an average for its scores
            _copy_into(self.result, checkpoint.shared("average"))
        moments: dict[int, dict[str, Tensor]] = {}
        for key, tensor in checkpoint.shared("optimizer"):
            index, _, name = key.partition("/")
            is_count = name == "step"  # the optimizer knows where it wants those
            moments.setdefault(int(index), {})[name] = tensor if is_count else tensor.to(self.device)
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        if checkpoint.state.loss_scaler:
            self.scaler.load_state_dict(checkpoint.state.loss_scaler)


def _copy_into(model: nn.Module, tensors: Iterator[tuple[str, Tensor]]) -> None:
    own = model.state_dict()
    for name, tensor in tensors:
        own[name].copy_(tensor)

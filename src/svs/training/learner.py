"""A model with its mutable training state: the optimizer, the loss scale and the averaged weights."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import get_ema_multi_avg_fn, update_bn

from svs.data.sampling import Sampler
from svs.kernels import library as kernels
from svs.models.base import SeparationModel
from svs.separation.device import pick_precision
from svs.settings.schema import FineTuneSettings
from svs.training.batches import Batch
from svs.training.checkpoint import Tensors
from svs.training.fine_tuning import freeze_batch_norms
from svs.training.lora import merge_adapters, with_adapters
from svs.training.losses import Loss
from svs.training.ranks import Ranks
from svs.training.recipe import Recipe
from svs.training.speedups import compile_modules, should_compile, tune_device

STATISTICS_BATCHES = 6


class Objective(nn.Module):
    """A model with its loss as one module: DDP sees only what goes through `forward`."""

    def __init__(self, model: SeparationModel[Any], loss: Loss) -> None:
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
        fine_tune: FineTuneSettings | None = None,
    ) -> None:
        settings = recipe.settings
        device = ranks.device
        self.recipe = recipe
        self.ranks = ranks
        self.device = device
        tune_device(device)
        self._frozen_norms = bool(fine_tune and fine_tune.freeze_batch_norm)
        self._without_adapters = None
        if fine_tune and fine_tune.gradient_checkpointing:
            model.set_gradient_checkpointing(True)
        if fine_tune and fine_tune.lora_rank:
            self._without_adapters = model
            model = with_adapters(model, fine_tune.lora_rank)
        self.model = model.to(device)
        self.objective: nn.Module = Objective(self.model, recipe.loss)
        if ranks.size > 1:
            if device.type == "cuda" and not self._frozen_norms:  # PyTorch has none for CPUs
                nn.SyncBatchNorm.convert_sync_batchnorm(self.objective)
            self.objective = DistributedDataParallel(self.objective, gradient_as_bucket_view=True)
        # What is validated and kept: the running average of the weights, if there is one.
        self.result = copy.deepcopy(self.model) if settings.average else self.model
        if should_compile(settings, device, model):
            compile_modules(self.model)
        self.optimizer = recipe.optimizer(
            model.parameters(), lr=settings.learning_rate, weight_decay=settings.weight_decay
        )
        self.precision = pick_precision(settings.precision, device)
        self._uses_kernels = kernels.are_faster(device, self.precision)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.precision == torch.float16)

    def step(self, parts: Batch, learning_rate: float, number: int) -> Tensor:
        """Update the weights from this rank's share of a batch, with no wait for the device.

        Returns the rank's loss, weighted so that the mean over the ranks is the batch's.
        """
        self.model.train()
        if self._frozen_norms:
            freeze_batch_norms(self.model)
        self.optimizer.zero_grad()
        even_share = self.recipe.settings.batch_size / self.ranks.size
        total = torch.zeros((), device=self.device)
        for part in parts:
            mixtures, targets = (tensor.to(self.device, non_blocking=tensor.is_pinned()) for tensor in part)
            with self._gradient_sync(part is parts[-1]), kernels.enabled(self._uses_kernels):
                with torch.autocast(self.device.type, self.precision, self.precision != torch.float32):
                    loss = self.objective(mixtures, targets) * (len(mixtures) / even_share)
                self.scaler.scale(loss).backward()
            total += loss.detach()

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
        part = np.arange(max(settings.batch_size // settings.accumulate, 1))
        mixtures = (torch.from_numpy(sampler.batch(step, part)[0]) for step in range(STATISTICS_BATCHES))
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

    def restore(self, groups: dict[str, Tensors]) -> None:
        self.model.load_state_dict(groups["model"])
        if "average" in groups and self.result is not self.model:  # a trial keeps one for its scores
            self.result.load_state_dict(groups["average"])
        moments: dict[int, dict[str, Tensor]] = {}
        for key, value in groups.get("optimizer", {}).items():
            index, _, name = key.partition("/")
            moments.setdefault(int(index), {})[name] = value
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})

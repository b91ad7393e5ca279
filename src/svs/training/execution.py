"""How a training's steps run on their device. It is decided once, and nothing in it is `auto`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch

from svs.models.base import SeparationModel
from svs.separation.device import pick_precision
from svs.settings.schema import JobSettings, loss_weights
from svs.training.hardware import GIB, device_memory
from svs.training.ranks import Ranks, check_batch_size
from svs.training.recipe import OPTIMIZER_MOMENTS, Recipe
from svs.training.speedups import should_compile
from svs.training.step_cost import ChunkCost, count_chunk

GPU_USABLE = 0.88  # the rest is for CUDA's context, cuDNN's workspaces and the allocator's gaps
HOST_USABLE = 0.8  # the rest is for the system, and for the cache of the songs
CPU_PROCESS_BYTES = 0.55 * GIB  # Python with PyTorch and svs's other libraries
CPU_ALLOCATOR_GAPS = 0.2  # in the C library's heap, as a share of the activations
# Counting takes a second, which a short training on a CPU would feel. No preset of so few parameters needs
# more than this for each sample of its batch.
SMALL_MODEL_PARAMETERS = 2_000_000
SMALL_MODEL_BYTES_A_SAMPLE = 16_000


@dataclass(frozen=True)
class Split:
    """How a rank's share of a batch is fitted into memory. The optimizer sees the same batch under any."""

    micro_batches: int
    gradient_checkpointing: bool


@dataclass(frozen=True)
class Execution:
    precision: torch.dtype
    split: Split
    smaller: tuple[Split, ...]  # to step down to after running out of memory, in turn
    compiles: bool
    syncs_batch_norm: bool

    def stepped_down(self) -> Self | None:
        return replace(self, split=self.smaller[0], smaller=self.smaller[1:]) if self.smaller else None


class MemoryModel:
    """One rank's memory under each split. The model need have no weights."""

    def __init__(
        self,
        settings: JobSettings,
        model: SeparationModel[Any],
        world_size: int,
        precision: torch.dtype,
        on_gpu: bool,
    ) -> None:
        train = settings.train
        check_batch_size(train.batch_size, world_size)
        self.settings = train
        self.model = model
        self.on_gpu = on_gpu
        self.chunks = math.ceil(train.batch_size / world_size)
        self.weights = sum(tensor.nbytes for tensor in model.state_dict().values())
        # Every rank needs the same number of micro-batches, and none can be empty.
        most = train.batch_size // world_size
        self.asked = Split(min(train.accumulate, most), train.gradient_checkpointing)
        self.smallest = Split(most, model.has_gradient_checkpointing)
        self._counts = list(range(self.asked.micro_batches, most + 1))
        is_native = loss_weights(train.loss).get("native")
        if is_native and model.native_loss_drops_examples:  # of one, it drops none
            self._counts = sorted({self.asked.micro_batches, most})
        self._count = partial(
            count_chunk,
            model,
            Recipe.of(train).loss,
            mixed_precision=precision != torch.float32,
            on_gpu=on_gpu,
            lora_rank=settings.fine_tuning.lora_rank if settings.fine_tuning else None,
        )

    def cost(self, split: Split) -> ChunkCost:
        return self._count(gradient_checkpointing=split.gradient_checkpointing)

    def micro_batch(self, split: Split) -> int:
        return math.ceil(self.chunks / split.micro_batches)

    @property
    def batch_bytes(self) -> int:
        """Of the rank's mixtures and targets."""
        signature = self.model.signature
        return 4 * self.chunks * (1 + len(signature.stems)) * signature.channels * self.model.training_samples

    def state_bytes(self, split: Split) -> int:
        """Of the weights, their average and the optimizer's moments."""
        moments = OPTIMIZER_MOMENTS[self.settings.optimizer] * self.cost(split).trained_weights
        return self.weights * (2 if self.settings.average else 1) + moments

    def checkpoint_bytes(self, split: Split) -> int:
        return self.state_bytes(split) + self.weights  # the best ones

    def tensor_peak(self, split: Split) -> int:
        """The bytes of all tensors on the device, at their most."""
        lasting = self.state_bytes(split) + self.cost(split).trained_weights + self.batch_bytes
        return lasting + self._passing_bytes(split)

    def peak(self, split: Split) -> float:
        """In bytes: of the tensors on a GPU, and of the whole process on a CPU."""
        if self.on_gpu:
            return self.tensor_peak(split)
        gaps = CPU_ALLOCATOR_GAPS * self._passing_bytes(split)
        return CPU_PROCESS_BYTES + self.tensor_peak(split) + self.checkpoint_bytes(split) + gaps

    def _passing_bytes(self, split: Split) -> int:
        cost = self.cost(split)
        return cost.weight_copies + self.micro_batch(split) * cost.activations

    def fits(self, split: Split, memory: float) -> bool:
        return self.peak(split) <= memory * (GPU_USABLE if self.on_gpu else HOST_USABLE)

    def surely_fits(self, memory: float) -> bool:
        """Whether it is so small that there is no need to count."""
        samples = self.micro_batch(self.asked) * self.model.signature.channels * self.model.training_samples
        is_small = not self.on_gpu and self.model.count_parameters() <= SMALL_MODEL_PARAMETERS
        return is_small and samples * SMALL_MODEL_BYTES_A_SAMPLE <= memory * HOST_USABLE

    def choose(self, memory: float) -> Split:
        """The largest micro-batch that fits, with gradient checkpointing only if none does without.

        If nothing fits, it is the smallest split, since the count may be wrong.
        """
        for checkpointing in sorted(
            {self.asked.gradient_checkpointing, self.smallest.gradient_checkpointing}
        ):
            for count in self._counts:
                if self.fits(Split(count, checkpointing), memory):
                    return Split(count, checkpointing)
        return self.smallest

    def smaller_than(self, split: Split) -> Iterator[Split]:
        """Micro-batches of half the size each time, and at last gradient checkpointing."""
        for count in self._counts:
            if count >= min(2 * split.micro_batches, self._counts[-1]) and count > split.micro_batches:
                split = replace(split, micro_batches=count)
                yield split
        if split != self.smallest:
            yield self.smallest


def plan_execution(
    settings: JobSettings, model: SeparationModel[Any], ranks: Ranks, share: float = 1.0
) -> Execution:
    """For `share` of the training's budget. Every rank must call it, and all get the same split."""
    device = ranks.device
    on_gpu = device.type == "cuda"
    precision = pick_precision(settings.train.precision, device)
    needs = MemoryModel(settings, model, ranks.size, precision, on_gpu)
    memory = device_memory(device) / (1 if on_gpu else ranks.local_size)
    own = needs.asked if needs.surely_fits(memory) else needs.choose(memory)
    micro_batches, checkpointing = ranks.max(own.micro_batches, own.gradient_checkpointing)
    split = Split(int(micro_batches), bool(checkpointing))
    operations = needs.chunks * needs.cost(own).operations.total() if on_gpu else 0
    return Execution(
        precision,
        split,
        tuple(needs.smaller_than(split)),
        compiles=should_compile(settings.train, device, model, share, operations),
        syncs_batch_norm=settings.distributed.sync_batch_norm and on_gpu,  # PyTorch has none for CPUs
    )

"""Drawing the next batches on the spare cores, while the device computes a step."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from svs.data.sampling import Sampler, Unfinished
from svs.resources import usable_cores
from svs.training.device_augment import add_unfinished

PREFETCHED = 2  # batches


@dataclass(frozen=True)
class Batch:
    mixtures: Tensor  # (batch, channels, samples)
    targets: Tensor  # (batch, stems, channels, samples)


@dataclass(frozen=True)
class _Drawing:
    batch: Batch
    samples: list[Future[list[Unfinished]]]


def loader_threads(device: torch.device) -> int:
    """Beside a GPU, one core is left to launch its kernels. A CPU's are all busy with the step."""
    return 1 if device.type == "cpu" else max(usable_cores() - 1, 1)


def batches(
    sampler: Sampler,
    indices: Sequence[int],
    first_step: int,
    device: torch.device,
    augment_on_device: bool | None = None,
) -> Generator[Batch, None, None]:
    """The samples `indices` of each step's batch from `first_step` on, on the device.

    By default a GPU changes their pitch and tempo itself, which would take the loader most of its time.
    """
    is_cuda = device.type == "cuda"
    leave_unfinished = is_cuda if augment_on_device is None else augment_on_device
    shape = (sampler.channels, sampler.length)

    def start(step: int) -> _Drawing:
        # Pinned, so that the copy to the GPU blocks nothing.
        mixtures = torch.empty(len(indices), *shape, pin_memory=is_cuda)
        targets = torch.empty(len(indices), len(sampler.stems), *shape, pin_memory=is_cuda)
        rows = zip(indices, mixtures.numpy(), targets.numpy(), strict=True)
        samples = [pool.submit(sampler.fill, step, *row, leave_unfinished) for row in rows]
        return _Drawing(Batch(mixtures, targets), samples)

    def finish(drawing: _Drawing) -> Batch:
        unfinished = [sample.result() for sample in drawing.samples]
        mixtures = drawing.batch.mixtures.to(device, non_blocking=is_cuda)
        targets = drawing.batch.targets.to(device, non_blocking=is_cuda)
        add_unfinished(mixtures, targets, unfinished, sampler.rate)
        return Batch(mixtures, targets)

    with ThreadPoolExecutor(loader_threads(device), "batches") as pool:
        ahead = PREFETCHED if is_cuda else 1
        drawings = deque(start(first_step + offset) for offset in range(ahead))
        for step in count(first_step + ahead):
            drawings.append(start(step))
            yield finish(drawings.popleft())

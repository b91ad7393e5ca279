"""Drawing the next batches on the spare cores, while the device computes a step."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor

from svs.data.sampling import Sampler
from svs.resources import usable_cores
from svs.training.device_augment import mix

PREFETCHED = 2  # batches


@dataclass(frozen=True)
class Batch:
    mixtures: Tensor  # (batch, channels, samples)
    targets: Tensor  # (batch, stems, channels, samples)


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

    By default a GPU mixes and augments them itself, which would take the loader most of its time.
    """
    is_cuda = device.type == "cuda"
    on_device = is_cuda if augment_on_device is None else augment_on_device
    ahead = PREFETCHED if is_cuda else 1
    with ThreadPoolExecutor(loader_threads(device), "batches") as pool:
        start = partial(_start_packing if on_device else _start_filling, pool, sampler, indices, device)
        started = deque(start(first_step + offset) for offset in range(ahead))
        for step in count(first_step + ahead):
            started.append(start(step))
            yield started.popleft()()


def _start_filling(
    pool: Executor, sampler: Sampler, indices: Sequence[int], device: torch.device, step: int
) -> Callable[[], Batch]:
    """The result waits for the batch, and returns it."""
    shape = (sampler.channels, sampler.length)
    mixtures = torch.empty(len(indices), *shape)
    targets = torch.empty(len(indices), len(sampler.stems), *shape)
    rows = zip(indices, mixtures.numpy(), targets.numpy(), strict=True)
    samples = [pool.submit(sampler.fill, step, *row) for row in rows]

    def finish() -> Batch:
        for sample in samples:
            sample.result()
        return Batch(mixtures.to(device), targets.to(device))

    return finish


def _start_packing(
    pool: Executor, sampler: Sampler, indices: Sequence[int], device: torch.device, step: int
) -> Callable[[], Batch]:
    """As `_start_filling`. The memory is pinned for a GPU, so that the copy to it blocks nothing."""
    excerpts, dtype = sampler.packing
    empty = partial(torch.empty, pin_memory=device.type == "cuda")
    pcm_type = torch.int16 if dtype == np.int16 else torch.float32
    pcm = empty(len(indices), excerpts, sampler.channels, sampler.length, dtype=pcm_type)
    gains = empty(len(indices), len(sampler.stems) + 1, excerpts)
    rows = zip(indices, pcm.numpy(), gains.numpy(), strict=True)
    samples = [pool.submit(sampler.pack, step, *row) for row in rows]

    def finish() -> Batch:
        packed = [sample.result() for sample in samples]
        sums = mix(
            pcm.to(device, non_blocking=True), gains.to(device, non_blocking=True), packed, sampler.rate
        )
        return Batch(sums[:, -1].contiguous(), sums[:, :-1].contiguous())

    return finish

"""Prefetching batches while the previous step is computed."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import torch
from torch import Tensor

from svs.data.sampling import Sampler
from svs.resources import usable_cores

MAX_THREADS = 4

Batch = list[tuple[Tensor, Tensor]]  # micro-batches, each as `(mixtures, targets)`


def batches(
    sampler: Sampler, parts: Sequence[np.ndarray], first_step: int, device: torch.device
) -> Generator[Batch, None, None]:
    """The batch of each step from `first_step` on. For CUDA it is pinned, so that its copy blocks nothing."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).pin_memory() if device.type == "cuda" else torch.from_numpy(array)

    def draw(step: int) -> Batch:
        drawn = (sampler.batch(step, part) for part in parts)
        return [(tensor(mixtures), tensor(targets)) for mixtures, targets in drawn]

    threads = 1 if device.type == "cpu" else min(MAX_THREADS, usable_cores())
    with ThreadPoolExecutor(threads, "batches") as pool:
        prefetched = deque(pool.submit(draw, first_step + offset) for offset in range(threads))
        for step in count(first_step + threads):
            prefetched.append(pool.submit(draw, step))
            yield prefetched.popleft().result()

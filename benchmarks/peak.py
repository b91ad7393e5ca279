"""The peak FLOP/s that PyTorch reaches on this processor, to compare a network's rate with."""

import time
from collections.abc import Callable
from functools import partial

import torch
from turns import timed


def peak_flops(
    precision: torch.dtype, clock: Callable[[], float] = time.perf_counter, tries: int = 10
) -> float:
    """The better of a large matrix product and a wide convolution, each at its best of `tries`."""
    square = torch.randn(2048, 2048).to(precision)
    image = torch.randn(8, 256, 32, 64).to(precision, memory_format=torch.channels_last)
    kernel = torch.randn(256, 256, 3, 3).to(precision, memory_format=torch.channels_last)
    works = [
        (2 * 2048**3, partial(torch.mm, square, square)),
        (2 * 8 * 32 * 64 * kernel.numel(), partial(torch.conv2d, image, kernel, padding=1)),
    ]
    return max(flops / timed(work, clock) for flops, work in works for _ in range(tries))

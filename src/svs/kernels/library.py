"""Deciding where the kernels run, and calling them."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from svs.kernels.compiler import compiled

LANES = 8  # floats in a vector

_enabled = ContextVar("kernels", default=False)


def are_faster(device: torch.device, precision: torch.dtype) -> bool:
    """Whether they beat PyTorch's own here. Nothing is timed, so a resumed training makes the same choice."""
    is_avx2 = device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX2"
    return is_avx2 and precision == torch.float32


@contextmanager
def enabled(on: bool = True) -> Iterator[None]:
    """Within the block, and in this thread, the layers that have a kernel use it."""
    token = _enabled.set(on)
    try:
        yield
    finally:
        _enabled.reset(token)


def takes(*tensors: Tensor) -> bool:
    """Whether a kernel is to compute on these `(batch, channels, rows, columns)`."""
    if torch.compiler.is_compiling() or not _enabled.get():
        return False
    fit = (
        x.is_cpu and x.dtype == torch.float32 and x.dim() == 4 and x.shape[1] % LANES == 0 for x in tensors
    )
    return all(fit) and compiled() is not None


def call(name: str, *arguments: Tensor | int | None) -> None:
    """Each argument is one word: an integer, a tensor's address, or a null pointer."""
    words = [each.data_ptr() if isinstance(each, Tensor) else each for each in arguments]
    getattr(compiled(), name)(*map(ctypes.c_void_p, words))


def channels_last(x: Tensor) -> Tensor:
    """`(batch, channels, rows, columns)` with no gaps, and each pixel's channels side by side."""
    return x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)

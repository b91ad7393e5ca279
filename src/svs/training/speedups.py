"""What makes a training step faster without changing what it computes."""

import ctypes
import os
import platform
import shutil
from typing import Any

import torch
from torch import nn

from svs.errors import UserError
from svs.kernels.winograd import kernels_win
from svs.models.base import SeparationModel
from svs.resources import usable_cores
from svs.separation.device import pick_precision
from svs.settings.schema import TrainSettings

# Compiling takes a minute or two, which pays off from these budgets on.
# Nothing is timed, so a resumed run makes the same choice.
COMPILE_FROM_MINUTES = 10
COMPILE_FROM_STEPS = 20_000
MAX_COMPILE_THREADS = 32  # PyTorch's own limit

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # of glibc's malloc.h


def tune_device(device: torch.device) -> None:
    if device.type == "cuda":
        torch.set_float32_matmul_precision("high")  # TF32
        torch.backends.cudnn.benchmark = True  # every step has the same shapes
    elif platform.libc_ver()[0] == "glibc":
        # Or each step's activations go back to the kernel, and the next step faults them in page by page.
        libc = ctypes.CDLL(None)
        libc.mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
        libc.mallopt(M_MMAP_MAX, 0)


def should_compile(settings: TrainSettings, device: torch.device, model: nn.Module) -> bool:
    compiler = os.environ.get("CXX", "clang++" if platform.system() == "Darwin" else "g++")
    possible = shutil.which(compiler) is not None
    if settings.compile == "always" and not possible:
        raise UserError(f"train.compile: it needs {compiler}, which is missing. Install it, or use auto.")
    if settings.compile != "auto":
        return settings.compile == "always"
    if kernels_win(model, device, pick_precision(settings.precision, device)):
        return False  # compiled code would run PyTorch's convolutions in their place
    limits = [(settings.steps, COMPILE_FROM_STEPS), (settings.minutes, COMPILE_FROM_MINUTES)]
    return possible and device.type != "mps" and all(given >= least for given, least in limits if given)


def compile_modules(model: SeparationModel[Any]) -> None:
    """Apply `torch.compile` to the compilable modules, at the first step. One that fails runs eagerly."""
    threads = min(usable_cores(), MAX_COMPILE_THREADS)  # PyTorch would count the node's cores
    for module in model.compilable_modules().values():
        module.compile(dynamic=False, options={"compile_threads": threads})

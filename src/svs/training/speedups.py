"""What makes a training step faster without changing what it computes."""

import math
import os
import platform
import shutil
from typing import Any

import torch
from torch import nn

from svs.environment import keep_all_freed_memory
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
COMPILE_FROM_OPERATIONS = 5e16  # on a GPU, in however few steps: about ten minutes of an A100
MAX_COMPILE_THREADS = 32  # PyTorch's own limit


def tune_device(device: torch.device) -> None:
    if device.type == "cuda":
        torch.set_float32_matmul_precision("high")  # TF32
        torch.backends.cudnn.benchmark = True  # every step has the same shapes
    else:
        keep_all_freed_memory()


def should_compile(
    settings: TrainSettings,
    device: torch.device,
    model: nn.Module,
    share: float = 1.0,
    step_operations: float = 0.0,
) -> bool:
    """For `share` of the budget. `step_operations` are those of one rank's step, where they are counted."""
    compiler = os.environ.get("CXX", "clang++" if platform.system() == "Darwin" else "g++")
    possible = shutil.which(compiler) is not None
    if settings.compile == "always" and not possible:
        raise UserError(f"train.compile: it needs {compiler}, which is missing. Install it, or use auto.")
    return possible and compiling_pays(settings, device, model, share, step_operations)


def compiling_pays(
    settings: TrainSettings,
    device: torch.device,
    model: nn.Module,
    share: float = 1.0,
    step_operations: float = 0.0,
) -> bool:
    """As `should_compile`, on a machine that has a compiler."""
    if settings.compile != "auto":
        return settings.compile == "always"
    if device.type == "cpu" and kernels_win(model, device, pick_precision(settings.precision, device)):
        return False  # compiled code would run PyTorch's convolutions in their place
    steps = share * (settings.steps or math.inf)
    minutes = share * (settings.minutes or math.inf)
    has_enough_work = steps >= COMPILE_FROM_STEPS or steps * step_operations >= COMPILE_FROM_OPERATIONS
    return device.type != "mps" and has_enough_work and minutes >= COMPILE_FROM_MINUTES


def compile_modules(model: SeparationModel[Any]) -> None:
    """Apply `torch.compile` to the compilable modules, at the first step. One that fails runs eagerly."""
    threads = min(usable_cores(), MAX_COMPILE_THREADS)  # PyTorch would count the node's cores
    for module in model.compilable_modules().values():
        module.compile(dynamic=False, options={"compile_threads": threads})

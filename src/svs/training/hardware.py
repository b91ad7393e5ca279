"""What a training runs on: the usual cards by their makers' figures, and this machine by measuring it."""

import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch

from svs.errors import lookup
from svs.resources import total_memory
from svs.separation.device import DTYPES
from svs.settings.strict import normalize_name

GIB = 2**30
MATRIX_SIDE = {"cpu": 768, "mps": 2048, "cuda": 8192}  # large enough to fill the device
STREAM_BYTES = 2**27  # more than a processor's cache holds
TIMING_SECONDS = 0.25  # for each measure: cores take a while to reach their speed


@dataclass(frozen=True)
class Speed:
    """A device's peak, in a second."""

    operations: float  # floating-point, in the training's precision
    fp32_operations: float  # which are TF32 on a card that has it
    bytes: float  # to and from its memory


@dataclass(frozen=True)
class Card:
    name: str
    memory_gib: float  # as PyTorch sees it
    half_teraflops: float  # dense, on the tensor cores
    fp32_teraflops: float
    gigabytes_a_second: float
    has_bf16: bool = True

    def precision(self, name: str) -> torch.dtype:
        fastest = torch.bfloat16 if self.has_bf16 else torch.float16
        return fastest if name == "auto" else DTYPES[name]

    def speed(self, precision: torch.dtype) -> Speed:
        is_native = precision == torch.float16 or (precision == torch.bfloat16 and self.has_bf16)
        teraflops = self.half_teraflops if is_native else self.fp32_teraflops
        return Speed(teraflops * 1e12, self.fp32_teraflops * 1e12, self.gigabytes_a_second * 1e9)


# From NVIDIA's data sheets. The A100s and the H100 are the SXM boards, which clouds rent.
CARDS = {
    card.name: card
    for card in [
        Card("t4", 14.6, 65, 8.1, 320, has_bf16=False),
        Card("l4", 22.0, 121, 60, 300),
        Card("a100-40", 39.4, 312, 156, 1555),
        Card("a100-80", 79.1, 312, 156, 2039),
        Card("h100", 79.1, 989, 495, 3350),
    ]
}


def card_named(name: str) -> Card:
    return lookup(CARDS, normalize_name(name), "distributed.gpu_type")


def card_of(device: torch.device) -> Card | None:
    """The known card that a GPU of this machine is, if any."""
    words = re.findall(r"[a-z0-9]+", torch.cuda.get_device_name(device).lower())
    named = [card for card in CARDS.values() if card.name.partition("-")[0] in words]
    gib = device_memory(device) / GIB
    return next((card for card in named if math.isclose(card.memory_gib, gib, rel_tol=0.1)), None)


def usable_gpus(device: str) -> int:
    """How many of this machine's GPUs the setting `device` lets a run use."""
    if device in ("auto", "cuda"):
        return torch.cuda.device_count()
    return int(device.startswith("cuda:"))


def device_memory(device: torch.device) -> int:
    """All of its bytes, and not the free ones, so that a resumed training makes the same choices."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else total_memory()


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"this machine's {device.type.upper()}"


@cache
def measure_speed(device: torch.device, precision: torch.dtype) -> Speed:
    """From a few products of matrices and passes over memory, which take under a second."""
    side = MATRIX_SIDE[device.type]

    def operations(dtype: torch.dtype) -> float:
        matrix = torch.ones(1, side, side, dtype=dtype, device=device)
        if device.type == "cuda":
            return 2 * side**3 / _fastest(lambda: matrix @ matrix)
        # On some processors, PyTorch's plain product reaches only half of what its convolutions do.
        weight = matrix.view(side, side, 1)
        return 2 * side**3 / _fastest(lambda: torch.conv1d(matrix, weight))

    stream = torch.ones(STREAM_BYTES // 4, device=device)
    bytes_a_second = 2 * STREAM_BYTES / _fastest(stream.neg_)
    in_fp32 = operations(torch.float32)
    return Speed(in_fp32 if precision == torch.float32 else operations(precision), in_fp32, bytes_a_second)


def _fastest(work: Callable[[], torch.Tensor]) -> float:
    seconds: list[float] = []
    while len(seconds) < 2 or sum(seconds) < TIMING_SECONDS:
        started = time.perf_counter()
        work().flatten()[0].item()  # it waits for the device
        seconds.append(time.perf_counter() - started)
    return min(seconds)

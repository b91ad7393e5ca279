"""Checking that two ways to run a model agree."""

import math
from typing import Any

import torch
from torch import Tensor

from svs.models.base import SeparationModel

MIN_POWER_SHARE = 0.01  # a stem is judged as if it had at least this share of the mixture's power


def probe(model: SeparationModel[Any]) -> Tensor:
    """A `(1, channels, chunk)` test signal: a sung note with vibrato, over a chord and noise."""
    rate, channels = model.signature.sample_rate, model.signature.channels
    time = torch.arange(model.chunk_samples, dtype=torch.float64) / rate
    cycles = 233 * time + 0.25 * torch.sin(2 * math.pi * 5.5 * time)
    voice = sum(torch.sin(2 * math.pi * n * cycles) / n for n in range(1, 16))
    chord = sum(torch.sin(2 * math.pi * pitch * time) for pitch in (87, 175, 294, 349))
    noise = torch.randn(1, channels, len(time), generator=torch.Generator().manual_seed(0))
    return (0.1 * voice + 0.05 * chord + 0.01 * noise).float()


def agreement(found: Tensor, expected: Tensor, mixture: Tensor) -> float:
    """The worst stem's power over that of its difference, in dB, for `(batch, stems, channels, samples)`."""
    power, error = (each.square().mean((0, 2, 3)) for each in (expected, found - expected))
    return float(10 * (power.clamp(min=MIN_POWER_SHARE * mixture.square().mean()) / error).log10().min())

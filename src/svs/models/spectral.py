"""What the families that work on spectrograms have in common."""

import math
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor
from torch.nn.functional import pad

from svs.audio.stft import STFT
from svs.errors import SettingsError
from svs.models.base import ModelConfig

AUTO_WINDOW_SECONDS = 0.064
EPSILON = 1e-8

Compression = Annotated[float, Field(gt=0, le=1)]  # the power that input magnitudes are raised to
Seconds = Annotated[float, Field(ge=0.1, le=600)]


class SpectralConfig(ModelConfig):
    n_fft: Annotated[int, Field(ge=16, multiple_of=2)] | None = None  # None: the power of two nearest 64 ms
    hop: PositiveInt | None = None  # None: a quarter of the window
    normalize: bool = True  # scale every input chunk to the same RMS level

    def n_fft_and_hop(self, sample_rate: int) -> tuple[int, int]:
        n_fft = self.n_fft or 2 ** round(math.log2(AUTO_WINDOW_SECONDS * sample_rate))
        return n_fft, self.hop or n_fft // 4

    def stft(self, sample_rate: int) -> STFT:
        n_fft, hop = self.n_fft_and_hop(sample_rate)
        if hop > n_fft // 2:
            raise SettingsError.at(
                "model.hop", f"windows of {n_fft} must overlap by half. Use {n_fft // 2} or less."
            )
        return STFT(n_fft, hop)

    def level(self, mixture: Tensor) -> Tensor:
        """What to divide `(batch, channels, samples)` by, as `(batch, 1, 1)`: its RMS, or one."""
        if not self.normalize:
            return mixture.new_ones(len(mixture), 1, 1)
        return mixture.square().mean((1, 2), keepdim=True).sqrt() + EPSILON


def check_halvings(bins: int, levels: int) -> None:
    """Refuse levels that would leave fewer than two bins: they would work on padding."""
    if bins >> levels < 2:
        raise SettingsError.at(
            "model.depth",
            f"{bins} frequency bins cannot be halved {levels} times. Use a smaller depth or a larger n_fft.",
        )


def compress(spectrum: Tensor, power: float) -> Tensor:
    """Raise the magnitudes to `power`, keeping the phases."""
    return spectrum if power == 1 else spectrum * (spectrum.abs() + EPSILON) ** (power - 1)


def as_planes(spectrum: Tensor) -> Tensor:
    """Complex `(batch, channels, ...)` as planes: left real, left imaginary, right real, and so on."""
    return torch.stack([spectrum.real, spectrum.imag], dim=2).flatten(1, 2)


def phase_steps(spectrum: Tensor, level: Tensor, power: float, stft: STFT) -> Tensor:
    """Complex `(batch, channels, bins, frames)` to `(batch, planes, bins, frames)`, for estimating a mask.

    A mask depends not on a bin's phase but on how that differs from its neighbours', which a network is slow
    to learn. So the planes are the compressed magnitudes of `spectrum / level`, and those rotated by the
    phase difference from the previous frame, from the bin below, and from the previous channel.
    """
    spectrum = spectrum.mT  # as it lies in memory; and PyTorch is slow to divide complex numbers
    size = (spectrum.real.square() + spectrum.imag.square()).sqrt() / level + EPSILON
    unit = spectrum * (size * level).reciprocal()
    magnitude = (size.log() * power).exp()
    # The phase advance per hop of a tone at the centre of each bin.
    bins = torch.arange(size.shape[-1], device=size.device)
    angle = (bins * stft.hop % stft.n_fft) * (2 * math.pi / stft.n_fft)
    compressed = unit * magnitude
    reverse = torch.complex(unit.real, -unit.imag)
    before = pad(reverse[..., :-1, :] * torch.complex(angle.cos(), -angle.sin()), (0, 0, 1, 0))
    steps = [
        compressed * before,
        compressed * pad(reverse[..., :-1], (1, 0)),
        compressed[:, 1:] * reverse[:, :-1],
    ]
    channels = [step[:, index : index + 1] for step in steps for index in range(step.shape[1])]
    return torch.cat([magnitude, *(part for each in channels for part in (each.real, each.imag))], dim=1).mT


def phase_step_planes(channels: int) -> int:
    return 5 * channels + 2 * (channels - 1)


def with_phase(magnitudes: Tensor, mixture: Tensor) -> Tensor:
    """`(batch, stems, channels, bins, frames)` with the phases of a spectrum that has no `stems`."""
    return magnitudes * mixture.sgn()[:, None]


def pad_planes(planes: Tensor, multiples: tuple[int, int]) -> Tensor:
    """`(batch, planes, rows, columns)` padded with zeros to `multiples`, laid out for fast convolution."""
    rows, columns = planes.shape[-2:]
    padded = pad(planes, (0, -columns % multiples[1], 0, -rows % multiples[0]))
    return padded.contiguous(memory_format=torch.channels_last)

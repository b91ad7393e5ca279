"""Band splitting: the high octaves hold most of the bins but little of the voice, so they are taken coarsely.

With folds `[1, 2, 4]` the top octave is taken four bins at a time, the one below two at a time, and the rest
one by one. That halves the work of every layer in between. The highest bands can also be pooled: their bins
are averaged before the network, and share one value of the mask after it.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from svs.audio.stft import STFT
from svs.models.spectral import EPSILON, phase_steps

POOLED_ROWS = 2  # in each column of a pooled band


def band_sizes(bins: int, count: int) -> list[int]:
    """The bins in each of `count` bands, from the lowest up. All but the lowest span an octave."""
    octaves = [bins >> halvings for halvings in range(count - 1, 0, -1)]
    return [bins - sum(octaves), *octaves]


@dataclass(frozen=True)
class Bands:
    """How a spectrum's bins become rows of features, and those rows the network's columns."""

    bins: int  # without the highest one
    folds: list[int]  # the bins in a column, for each band
    pooled: int = 0  # so many of the highest bands have rows that are averages of several bins

    @property
    def sizes(self) -> list[int]:
        return band_sizes(self.bins, len(self.folds))

    @property
    def columns(self) -> list[int]:
        return [size // fold for size, fold in zip(self.sizes, self.folds, strict=True)]

    @property
    def rows_a_column(self) -> list[int]:
        return self.folds[: len(self.folds) - self.pooled] + [POOLED_ROWS] * self.pooled

    @property
    def rows(self) -> list[int]:
        return [columns * rows for columns, rows in zip(self.columns, self.rows_a_column, strict=True)]

    def pooled_spans(self) -> list[tuple[slice, slice]]:
        """Each pooled band's bins, and its rows."""
        bins, rows = (
            map(slice, accumulate([0, *each]), accumulate(each)) for each in (self.sizes, self.rows)
        )
        return list(zip(bins, rows, strict=True))[len(self.folds) - self.pooled :]


def mask_features(spectrum: Tensor, level: Tensor, power: float, stft: STFT, bands: Bands) -> Tensor:
    """As `phase_steps`, but to `(batch, planes, rows + 1, frames)`.

    A pooled row has each channel's mean power and their correlation, and no steps in time or frequency.
    """
    spans = bands.pooled_spans()
    if not spans:
        return phase_steps(spectrum, level, power, stft)
    planes = [phase_steps(spectrum[..., : spans[0][0].start, :], level, power, stft).mT]
    for bins, rows in spans:
        band = spectrum.mT[..., bins].unflatten(-1, (rows.stop - rows.start, -1))
        real = band.real
        imag = band.imag
        size = (real * real + imag * imag).mean(-1).sqrt() / level + EPSILON
        magnitude = (size.log() * power).exp()
        cross = band[:, 1:] * band[:, :-1].conj()
        scale = magnitude[:, 1:] / (size[:, 1:] * size[:, :-1] * level * level).clamp(min=EPSILON**3)
        correlations = [part.mean(-1) * scale for part in (cross.real, cross.imag)] * (size.shape[1] > 1)
        planes.append(torch.cat([magnitude, *[torch.zeros_like(magnitude)] * 4, *correlations], dim=1))
    return pad(torch.cat(planes, dim=-1), (0, 1)).mT


def apply_mask(mask: Tensor, spectrum: Tensor, bands: Bands) -> Tensor:
    """Complex `(..., rows + 1, frames)` times complex `(..., bins + 1, frames)`."""
    spans = bands.pooled_spans()
    if not spans:
        return mask * spectrum
    mask = mask.mT
    spectrum = spectrum.mT
    fine = slice(spans[0][0].start)
    masked = [mask[..., fine] * spectrum[..., fine]]
    for bins, rows in spans:
        band = spectrum[..., bins].unflatten(-1, (rows.stop - rows.start, -1))
        masked.append((mask[..., rows, None] * band).flatten(-2))
    return torch.cat([*masked, mask[..., -1:] * spectrum[..., -1:]], dim=-1).mT


class Fold(nn.Module):
    """`(batch, planes, frames, rows + 1)` to `(batch, width, frames, columns)`, without the highest row."""

    def __init__(self, planes: int, width: int, bands: Bands) -> None:
        super().__init__()
        self.sizes = bands.rows
        self.columns = bands.columns
        self.bands = nn.ModuleList(nn.Linear(rows * planes, width) for rows in bands.rows_a_column)

    def forward(self, x: Tensor) -> Tensor:
        folded = []
        planes = x.shape[1]
        for band, part, columns in zip(self.bands, x.split([*self.sizes, 1], -1), self.columns, strict=False):
            rows = part.unflatten(-1, (columns, -1)).permute(0, 2, 3, 1, 4).flatten(3)
            folded.append(linear(rows, _by_plane(band.weight.T, planes).T, band.get_parameter("bias")))
        return torch.cat(folded, dim=2).permute(0, 3, 1, 2)


class Unfold(nn.Module):
    """`(batch, width, frames, columns)` to `(batch, planes, frames, rows + 1)`. The highest row is zero."""

    def __init__(self, width: int, planes: int, bands: Bands) -> None:
        super().__init__()
        self.planes = planes
        self.columns = bands.columns
        self.bands = nn.ModuleList(nn.Linear(width, rows * planes) for rows in bands.rows_a_column)

    def forward(self, x: Tensor) -> Tensor:
        unfolded = []
        planes = self.planes
        for band, part in zip(self.bands, x.permute(0, 2, 3, 1).split(self.columns, dim=2), strict=True):
            rows = linear(part, _by_plane(band.weight, planes), _by_plane(band.bias, planes))
            unfolded.append(rows.unflatten(-1, (planes, -1)).permute(0, 3, 1, 2, 4).flatten(3))
        return torch.cat([*unfolded, torch.zeros_like(unfolded[0][..., :1])], dim=-1)


def _by_plane(weight: Any, planes: int) -> Tensor:
    """Rows that are stored bin by bin, ordered plane by plane. Reordering the spectrogram would be slower."""
    return weight.unflatten(0, (-1, planes)).transpose(0, 1).flatten(0, 1)

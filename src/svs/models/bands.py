"""Band splitting: the high octaves hold most of the bins but little of the voice, so they are taken coarsely.

With folds `[1, 2, 4]` the top octave is taken four bins at a time, the one below two at a time, and the rest
one by one. That halves the work of every layer in between.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


def band_sizes(bins: int, count: int) -> list[int]:
    """The bins in each of `count` bands, from the lowest up. All but the lowest span an octave."""
    octaves = [bins >> halvings for halvings in range(count - 1, 0, -1)]
    return [bins - sum(octaves), *octaves]


def band_columns(bins: int, folds: list[int]) -> list[int]:
    """How many columns each band folds to."""
    return [size // fold for size, fold in zip(band_sizes(bins, len(folds)), folds, strict=True)]


class Fold(nn.Module):
    """`(batch, planes, frames, bins + 1)` to `(batch, width, frames, columns)`, without the highest bin."""

    def __init__(self, planes: int, width: int, bins: int, folds: list[int]) -> None:
        super().__init__()
        self.sizes, self.columns = band_sizes(bins, len(folds)), band_columns(bins, folds)
        self.bands = nn.ModuleList(nn.Linear(fold * planes, width) for fold in folds)

    def forward(self, x: Tensor) -> Tensor:
        folded, planes = [], x.shape[1]
        for band, part, columns in zip(self.bands, x.split([*self.sizes, 1], -1), self.columns, strict=False):
            rows = part.unflatten(-1, (columns, -1)).permute(0, 2, 3, 1, 4).flatten(3)
            folded.append(linear(rows, _by_plane(band.weight.T, planes).T, band.get_parameter("bias")))
        return torch.cat(folded, dim=2).permute(0, 3, 1, 2)


class Unfold(nn.Module):
    """`(batch, width, frames, columns)` to `(batch, planes, frames, bins + 1)`. The highest bin is zero."""

    def __init__(self, width: int, planes: int, bins: int, folds: list[int]) -> None:
        super().__init__()
        self.planes, self.columns = planes, band_columns(bins, folds)
        self.bands = nn.ModuleList(nn.Linear(width, fold * planes) for fold in folds)

    def forward(self, x: Tensor) -> Tensor:
        unfolded, planes = [], self.planes
        for band, part in zip(self.bands, x.permute(0, 2, 3, 1).split(self.columns, dim=2), strict=True):
            rows = linear(part, _by_plane(band.weight, planes), _by_plane(band.bias, planes))
            unfolded.append(rows.unflatten(-1, (planes, -1)).permute(0, 3, 1, 2, 4).flatten(3))
        return torch.cat([*unfolded, torch.zeros_like(unfolded[0][..., :1])], dim=-1)


def _by_plane(weight: Any, planes: int) -> Tensor:
    """Rows that are stored bin by bin, ordered plane by plane. Reordering the spectrogram would be slower."""
    return weight.unflatten(0, (-1, planes)).transpose(0, 1).flatten(0, 1)

"""Band splitting: the high octaves hold most of the bins but little of the voice, so they are taken coarsely.

With folds `[1, 2, 4]` the top octave is taken four bins at a time, the one below two at a time, and the rest
one by one. That halves the work of every layer in between.
"""

import torch
from torch import Tensor, nn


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
        parts = x[..., :-1].permute(0, 2, 3, 1).split(self.sizes, dim=2)
        folded = [
            band(part.reshape(*part.shape[:2], columns, -1))
            for band, part, columns in zip(self.bands, parts, self.columns, strict=True)
        ]
        return torch.cat(folded, dim=2).permute(0, 3, 1, 2)


class Unfold(nn.Module):
    """`(batch, width, frames, columns)` to `(batch, planes, frames, bins + 1)`. The highest bin is zero."""

    def __init__(self, width: int, planes: int, bins: int, folds: list[int]) -> None:
        super().__init__()
        self.planes, self.columns = planes, band_columns(bins, folds)
        self.bands = nn.ModuleList(nn.Linear(width, fold * planes) for fold in folds)

    def forward(self, x: Tensor) -> Tensor:
        parts = x.permute(0, 2, 3, 1).split(self.columns, dim=2)
        unfolded = [
            band(part).reshape(*part.shape[:2], -1, self.planes)
            for band, part in zip(self.bands, parts, strict=True)
        ]
        return nn.functional.pad(torch.cat(unfolded, dim=2), (0, 0, 0, 1)).permute(0, 3, 1, 2)

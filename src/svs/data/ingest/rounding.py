"""Recognising a stored song in one that another build of FFmpeg has decoded from the same lossy files.

Builds round a few samples differently. Taken as new audio, that would make a new data version, and leave the
stopped trainings and studies of the old one behind.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from svs.data.corpus import INT16_SCALE
from svs.data.song_file import map_pcm

LOSSY = (".aac", ".ac3", ".m4a", ".mp3", ".mp4", ".opus", ".wma")
MAX_STEPS = 2  # of 16 bits, in any sample
MAX_MEAN_SQUARE = 1e-3  # in the same steps: one sample in a thousand is a step off
BLOCK = 2**12  # samples compared first; each later block is twice as long, up to the next
MAX_BLOCK = 2**18
HEADER_BYTES = 128  # of a song's .npy


class StoredSongs:
    """The songs that a folder held when this was made."""

    def __init__(self, folder: Path) -> None:
        self._by_size: dict[int, list[Path]] = defaultdict(list)
        for path in sorted(folder.glob("*.npy")):
            self._by_size[path.stat().st_size].append(path)

    def rounded_like(self, pcm: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """The digest and `(parts, channels, samples)` of each that differs from `pcm` only in rounding."""
        for path in self._by_size.get(HEADER_BYTES + pcm.nbytes, []):
            stored = map_pcm(path)
            if stored is None or (stored.shape, stored.dtype) != (pcm.shape, pcm.dtype):
                continue
            if _differ_in_rounding(stored, pcm):
                yield path.stem, stored


def _differ_in_rounding(one: np.ndarray, other: np.ndarray) -> bool:
    scale = 1 if one.dtype == np.int16 else INT16_SCALE
    squares = 0.0
    start = 0
    while start < one.shape[-1]:
        block = slice(start, start + min(max(start, BLOCK), MAX_BLOCK))
        steps = (one[..., block].astype(np.float32) - other[..., block]) * scale
        if np.abs(steps).max() > MAX_STEPS:
            return False
        squares += float(np.square(steps).sum())
        start = block.stop
    return squares <= MAX_MEAN_SQUARE * one.size

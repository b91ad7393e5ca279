"""A weighted average of estimates that were made at different sample rates.

Each band is averaged over the estimates that hold it, so one of a lower rate does not dull the treble.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from svs.audio import Samples
from svs.audio.convert import fit_length
from svs.separation.chunking import Buffer
from svs.separation.streaming import Resampler

PASSBAND = 0.9  # of a rate's band: the resampler leaves this much of it as it is


def band_edges(rates: Sequence[int], song_rate: int) -> list[int]:
    """The rates above whose bands fewer estimates count, in rising order."""
    return sorted({rate for rate in rates if rate < min(max(rates), song_rate)})


def band_weights(weights: np.ndarray, rates: Sequence[int], edges: Sequence[int]) -> np.ndarray:
    """`(estimates,)` to `(bands, estimates)`, where each row adds up to 1. There is one more band than edge.

    A band that no estimate holds is left to those of the highest rate.
    """
    heard = np.array([[rate > edge or rate == max(rates) for rate in rates] for edge in (0, *edges)])
    rows = heard * weights
    return rows / rows.sum(1, keepdims=True)


class BandAverage:
    """From a stream of estimates, each `(channels, samples)`, to their average, which may lag behind."""

    def __init__(self, weights: Sequence[float], rates: Sequence[int], song_rate: int, channels: int) -> None:
        edges = band_edges(rates, song_rate)
        rows = band_weights(np.array(weights), rates, edges).astype(np.float32)
        # The top band's average, corrected below each edge by how the next lower band's differs from it.
        self.rows = [rows[-1], *(lower - upper for lower, upper in pairwise(rows))]
        self.filters = [_LowPass(song_rate, round(edge * PASSBAND), channels) for edge in edges]
        self.terms = [Buffer(channels) for _ in self.rows]

    def push(self, estimates: Sequence[Samples], last: bool) -> Samples:
        top, *corrections = (np.einsum("e,ecs->cs", row, estimates) for row in self.rows)
        filtered = [each.push(term, last) for each, term in zip(self.filters, corrections, strict=True)]
        for buffer, term in zip(self.terms, [top, *filtered], strict=True):
            buffer.append(term)
        # Resampling there and back can end a sample short or long.
        ready = len(self.terms[0]) if last else min(map(len, self.terms))
        return np.sum([fit_length(buffer.take(ready), ready) for buffer in self.terms], axis=0)


class _LowPass:
    def __init__(self, rate: int, lower_rate: int, channels: int) -> None:
        self.down = Resampler(rate, lower_rate, channels)
        self.up = Resampler(lower_rate, rate, channels)

    def push(self, samples: Samples, last: bool) -> Samples:
        return self.up.push(self.down.push(samples, last), last)

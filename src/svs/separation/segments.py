"""A song of any length in bounded memory: it is separated a segment at a time, and the joins cross-faded."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from svs.audio import Samples
from svs.separation.chunking import hop_of

SEGMENT_SECONDS = 12.0
MIN_FADE_SECONDS = 0.02  # hides the resampler's edges, even when chunks do not overlap

Stems = dict[str, Samples]


@dataclass(frozen=True)
class Segments:
    """Lengths in samples at the song's rate."""

    length: int
    fade: int  # shared with the next segment
    slack: int  # the last segment grows by up to this, so that none is shorter than a chunk

    @classmethod
    def of_chunks(cls, chunk: int, overlap: float, batch_size: int, model_rate: int, rate: int) -> Self:
        """Whole batches of chunks, overlapping as two chunks do, so that cutting adds no work."""
        hop = hop_of(chunk, overlap)
        count = batch_size * math.ceil(max(SEGMENT_SECONDS * model_rate, 2 * chunk) / hop / batch_size)
        length = ((count - 1) * hop + chunk) * rate // model_rate
        fade = max((chunk - hop) * rate // model_rate, round(MIN_FADE_SECONDS * rate))
        return cls(length, fade, max(hop * rate // model_rate, 1))


def in_segments(
    separate: Callable[[Samples], Stems], blocks: Iterable[Samples], plan: Segments
) -> Iterator[tuple[Samples, Stems]]:
    """Consecutive `(channels, samples)` pieces of the mixture, each with its stems.

    The result does not depend on how `blocks` are cut.
    """
    fade_in = np.arange(1, plan.fade + 1, dtype=np.float32) / (plan.fade + 1)
    tails: Stems = {}
    for mixture, last in _cut(blocks, plan):
        stems = separate(mixture)
        for name, tail in tails.items():
            stems[name][:, : plan.fade] = tail + fade_in * (stems[name][:, : plan.fade] - tail)
        end = mixture.shape[-1] - (0 if last else plan.fade)
        tails = {name: stem[:, end:] for name, stem in stems.items()}
        yield mixture[:, :end], {name: stem[:, :end] for name, stem in stems.items()}


def _cut(blocks: Iterable[Samples], plan: Segments) -> Iterator[tuple[Samples, bool]]:
    """Each segment, and whether it is the last."""
    buffered: list[Samples] = []
    count = 0
    for block in blocks:
        buffered.append(block)
        count += block.shape[-1]
        while count >= plan.length + plan.slack:
            joined = buffered[0] if len(buffered) == 1 else np.concatenate(buffered, axis=-1)
            yield np.array(joined[:, : plan.length], order="C"), False
            buffered = [joined[:, plan.length - plan.fade :]]
            count = buffered[0].shape[-1]
    if count:
        yield np.ascontiguousarray(np.concatenate(buffered, axis=-1)), True

"""Audio of any length through a network that takes one chunk at a time, in bounded memory.

A song is cut into segments of some seconds, and each segment into overlapping chunks. Both are cross-faded.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from svs.audio import Samples
from svs.settings.schema import SeparateSettings

GOLDEN_RATIO = (1 + 5**0.5) / 2

SEGMENT_SECONDS = 12.0
MIN_FADE_SECONDS = 0.02  # hides the resampler's edges, even when chunks do not overlap

Stems = dict[str, Samples]


def hop_of(chunk: int, overlap: float) -> int:
    return max(1, round(chunk * (1 - overlap)))


def channel_groups(channels: int, size: int) -> list[slice]:
    """A song's channels go through a model in groups of its own `size`, so a mono one keeps a stereo image.

    In 5.1 and 7.1, the centre, where the voice is, and the subwoofer are no stereo pair.
    """
    starts = {*range(0, channels, size), *([3] if size == 2 and channels in (6, 8) else [])}
    return [slice(start, stop) for start, stop in pairwise([*sorted(starts), channels])]


def delays(shifts: int, reach: int) -> list[int]:
    """One delay of less than `reach` samples for each pass, and none for the first.

    Multiples of the golden ratio spread them as evenly as random ones, but deterministically.
    """
    return [int(index * GOLDEN_RATIO % 1 * reach) for index in range(max(shifts, 1))]


def shift_averaged(
    network: Callable[[Tensor], Tensor], mixture: Tensor, chunk: int, reach: int, settings: SeparateSettings
) -> Tensor:
    """The mean of `settings.shifts` passes of `overlap_add`, each delayed by less than `reach` samples."""
    total = overlap_add(network, mixture, chunk, settings.overlap, settings.batch_size)
    for delay in delays(settings.shifts, reach)[1:]:
        delayed = torch.nn.functional.pad(mixture, (delay, reach - delay))
        estimates = overlap_add(network, delayed, chunk, settings.overlap, settings.batch_size)
        total += estimates[..., delay : delay + mixture.shape[-1]]
    return total / settings.shifts if settings.shifts > 1 else total


def overlap_add(
    network: Callable[[Tensor], Tensor], mixture: Tensor, chunk: int, overlap: float, batch_size: int
) -> Tensor:
    """`(channels, samples)` to `(stems, channels, samples)`, cross-fading where chunks overlap.

    `network` maps `(batch, channels, chunk)` to `(batch, stems, channels, chunk)`. The last chunk ends with
    the audio, so the network sees padding only when the audio is shorter than a chunk.
    """
    length = mixture.shape[-1]
    if length <= chunk:
        return network(torch.nn.functional.pad(mixture, (0, chunk - length))[None])[0, ..., :length]

    starts = [*range(0, length - chunk, hop_of(chunk, overlap)), length - chunk]
    ramp = torch.arange(1, chunk + 1, dtype=torch.float32)
    fade = torch.minimum(ramp, ramp.flip(0))
    total = torch.empty(0)
    weight = torch.zeros(length)
    for first in range(0, len(starts), batch_size):
        spans = [slice(start, start + chunk) for start in starts[first : first + batch_size]]
        estimates = network(torch.stack([mixture[:, span] for span in spans]))
        if first == 0:
            total = torch.zeros(*estimates.shape[1:-1], length)
        for span, estimate in zip(spans, estimates, strict=True):
            total[..., span].addcmul_(estimate, fade)
            weight[span] += fade
    return total.div_(weight)


# A song of any length in bounded memory: it is separated a segment at a time, and the joins cross-faded.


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

"""Overlap-add: any length of audio through a network that takes one chunk at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from svs.settings.schema import SeparateSettings

GOLDEN_RATIO = (1 + 5**0.5) / 2


def hop_of(chunk: int, overlap: float) -> int:
    return max(1, round(chunk * (1 - overlap)))


def shift_averaged(
    network: Callable[[Tensor], Tensor], mixture: Tensor, chunk: int, reach: int, settings: SeparateSettings
) -> Tensor:
    """The mean of `settings.shifts` passes of `overlap_add`, each delayed by less than `reach` samples.

    Multiples of the golden ratio spread the delays as evenly as random ones, but deterministically.
    """
    total = overlap_add(network, mixture, chunk, settings.overlap, settings.batch_size)
    for index in range(1, settings.shifts):
        delay = int(index * GOLDEN_RATIO % 1 * reach)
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
    total, weight = torch.empty(0), torch.zeros(length)
    for first in range(0, len(starts), batch_size):
        spans = [slice(start, start + chunk) for start in starts[first : first + batch_size]]
        estimates = network(torch.stack([mixture[:, span] for span in spans]))
        if first == 0:
            total = torch.zeros(*estimates.shape[1:-1], length)
        for span, estimate in zip(spans, estimates, strict=True):
            total[..., span].addcmul_(estimate, fade)
            weight[span] += fade
    return total.div_(weight)

"""Mixing a whole batch on its device, with the changes of pitch and tempo that `data/augment.py` makes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from svs.data.augment import STRETCH_WINDOW_SECONDS
from svs.data.sampling import Packed, Unfinished

ZERO_CROSSINGS = 16  # of the resampler's filter, to each side
ROLL_OFF = 0.95  # its cut-off, as a share of the lower Nyquist frequency
VALUES_AT_ONCE = 2**24  # of excerpts, which bounds the memory at about half a gigabyte


def mix(pcm: Tensor, gains: Tensor, samples: Sequence[Packed], rate: int) -> Tensor:
    """`(batch, stems + 1, channels, samples)`: each sample's targets, and then its mixture.

    `pcm` is `(batch, excerpts, channels, samples)`, and `gains` is `(batch, stems + 1, excerpts)`.
    """
    sums = gains.new_zeros(*gains.shape[:2], *pcm.shape[2:])
    for slot in range(pcm.shape[1]):  # a matrix product would round to TF32
        sums.addcmul_(gains[:, :, slot, None, None], pcm[:, None, slot].float())

    unfinished = [(index, each) for index, sample in enumerate(samples) for each in sample.unfinished]
    at_once = max(VALUES_AT_ONCE // pcm[0, 0].numel(), 1)
    for first in range(0, len(unfinished), at_once):
        group = unfinished[first : first + at_once]
        finished = _finish([each for _, each in group], pcm.shape[-1], rate, pcm.device)
        # One by one, because `index_add_` adds in no fixed order on a GPU.
        for (index, excerpt), audio in zip(group, finished, strict=True):
            for row in excerpt.rows:
                sums[index, row] += audio

    for index, sample in enumerate(samples):
        if sample.is_mono:
            sums[index] = sums[index].mean(1, keepdim=True)
    return sums


def _finish(excerpts: Sequence[Unfinished], length: int, rate: int, device: torch.device) -> Tensor:
    """`(excerpts, channels, length)`."""
    longest = max(each.samples.shape[-1] for each in excerpts)
    audio = torch.zeros(len(excerpts), len(excerpts[0].samples), longest, device=device)
    for row, each in zip(audio, excerpts, strict=True):
        row[:, : each.samples.shape[-1]].copy_(torch.from_numpy(each.samples), non_blocking=True)
    audio = resample(audio, [each.pitch for each in excerpts])
    finished = pad(audio, (0, length - audio.shape[-1]))
    stretched = [row for row, each in enumerate(excerpts) if each.tempo != each.pitch]
    if stretched:
        tempos = [excerpts[row].tempo / excerpts[row].pitch for row in stretched]
        finished[stretched] = stretch(audio[stretched], tempos, rate, length)
    return finished


def resample(audio: Tensor, speeds: Sequence[float]) -> Tensor:
    """`(rows, channels, samples)` with each row played at its own speed, by a windowed sinc."""
    if set(speeds) == {1}:
        return audio
    length = math.ceil(audio.shape[-1] / min(speeds))
    reach = math.ceil(ZERO_CROSSINGS * max(*speeds, 1) / ROLL_OFF)
    speed = torch.tensor(speeds, dtype=torch.float64).to(audio.device)[:, None, None]
    places = torch.arange(length, device=audio.device) * speed
    before = places.floor().clamp(max=audio.shape[-1] + reach).long()
    fraction = places.frac().float()
    cutoff = torch.where(speed == 1, 1, ROLL_OFF / speed.clamp(min=1)).float()
    padded = pad(audio, (reach, 2 * reach + 1))
    total = audio.new_zeros(*audio.shape[:2], length)
    for tap in range(1 - reach, reach + 1):
        crossings = (fraction - tap) * cutoff
        window = (crossings.clamp(-ZERO_CROSSINGS, ZERO_CROSSINGS) * (math.pi / 2 / ZERO_CROSSINGS)).cos()
        samples = padded[..., tap + reach :].gather(-1, before.expand_as(total))
        total.addcmul_(samples, crossings.sinc() * window.square())
    return total * cutoff


def stretch(audio: Tensor, tempos: Sequence[float], rate: int, length: int) -> Tensor:
    """`(rows, channels, length)`, each row at its own tempo, by waveform-similarity overlap-add."""
    device = audio.device
    hop = round(STRETCH_WINDOW_SECONDS * rate / 2)
    size = 2 * hop
    slack = hop // 2
    positions = torch.arange(0, length + hop, hop, dtype=torch.float64)
    earliest = (positions[:, None] * torch.tensor(tempos, dtype=torch.float64)).round().long()
    missing = max(int(earliest.max()) - audio.shape[-1], 0)
    padded = pad(audio, (hop + slack, missing + 4 * size))
    guide = padded.sum(1)
    earliest = earliest.to(device)
    rows = torch.arange(len(audio), device=device)
    nearby = guide.unfold(-1, size + 2 * slack, 1)
    following = guide[:, hop:].unfold(-1, size, 1)
    n_fft = 2 ** math.ceil(math.log2(size + 2 * slack))

    # Of the pieces near the ideal place, each row takes the one most like what would naturally follow.
    starts = [torch.full_like(rows, slack)]
    for first in earliest[1:]:
        near = torch.fft.rfft(nearby[rows, first], n_fft)
        follows = torch.fft.rfft(following[rows, starts[-1]], n_fft)
        likeness = torch.fft.irfft(near * follows.conj(), n_fft)[:, : 2 * slack + 1]
        starts.append(first + likeness.argmax(-1))

    pieces = padded.unfold(-1, size, 1)[rows[:, None], :, torch.stack(starts, dim=1)]
    pieces = pieces.transpose(1, 2) * torch.hann_window(size, device=device)  # (rows, channels, pieces, size)
    joined = pieces[..., hop:] + pad(pieces[:, :, 1:, :hop], (0, 0, 0, 1))
    return joined.flatten(2)[..., :length]

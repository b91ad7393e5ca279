"""Bleedless and fullness: what an estimate's mel spectrogram has too much of, and what it lacks.

They follow `bleed_full` in `utils/metrics.py` of MSST (ZFTurbo/Music-Source-Separation-Training). That takes
librosa's mel filters of a magnitude spectrogram, and torchaudio's decibels: each signal is cut off 80 dB
below its own peak over all channels. The spectrograms are computed in blocks, once for the peak and once for
the difference, so the memory does not grow with the song.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from svs.audio import Samples
from svs.audio.mel import to_hertz, to_mel
from svs.evaluation.metrics.base import Metric, StemAudio
from svs.evaluation.metrics.spectra import FRAMES_AT_ONCE, spectra
from svs.plugins import PluginConfig

N_FFT = 4096
HOP = 1024
BANDS = 512
RANGE_DB = 80
SMALLEST_MAGNITUDE = 1e-10
WINDOW = np.hanning(N_FFT + 1)[:-1].astype(np.float32)  # periodic


class MeanDifference(NamedTuple):
    """In dB, each over the cells that differ in its direction. It is 0 where none does."""

    excess: float
    lack: float


class Bleedless(Metric[PluginConfig]):
    name = "bleedless"
    description = "How little the estimate has that the true stem lacks, from 0 to 100."

    def score(self, audio: StemAudio) -> float:
        return 100 / (1 + _shared_difference(audio).excess)


class Fullness(Metric[PluginConfig]):
    name = "fullness"
    description = "How little of the true stem the estimate lacks, from 0 to 100."

    def score(self, audio: StemAudio) -> float:
        return 100 / (1 + _shared_difference(audio).lack)


_differences: WeakKeyDictionary[StemAudio, MeanDifference] = WeakKeyDictionary()


def _shared_difference(audio: StemAudio) -> MeanDifference:
    """The two metrics are nearly always asked for together, and then cost as much as one."""
    if audio not in _differences:
        _differences[audio] = mean_difference(audio.reference, audio.estimate, audio.rate)
    return _differences[audio]


def mean_difference(reference: Samples, estimate: Samples, rate: int) -> MeanDifference:
    """Of the estimate's mel spectrogram less the reference's. Both are `(channels, samples)`."""
    excess = 0.0
    lack = 0.0
    cells_above = 0
    cells_below = 0
    for wanted, found in zip(_levels(reference, rate), _levels(estimate, rate), strict=True):
        difference = found - wanted
        excess += float(difference.clip(min=0).sum(dtype=np.float64))
        lack -= float(difference.clip(max=0).sum(dtype=np.float64))
        cells_above += int(np.count_nonzero(difference > 0))
        cells_below += int(np.count_nonzero(difference < 0))
    return MeanDifference(excess / max(cells_above, 1), lack / max(cells_below, 1))


def _levels(samples: Samples, rate: int) -> Iterator[np.ndarray]:
    """The blocks of the mel spectrogram in dB."""
    peak = max(float(block.max()) for block in _magnitudes(samples, rate))
    lowest = np.float32(max(peak * 10 ** (-RANGE_DB / 20), SMALLEST_MAGNITUDE))
    for block in _magnitudes(samples, rate):
        yield 20 * np.log10(np.maximum(block, lowest))


def _magnitudes(samples: Samples, rate: int) -> Iterator[np.ndarray]:
    """The mel spectrogram in blocks of `(bands, channels × frames)`. Frames are centred, in silence."""
    length = samples.shape[-1]
    frames = 1 + length // HOP
    for first in range(0, frames, FRAMES_AT_ONCE):
        last = min(first + FRAMES_AT_ONCE, frames) - 1
        start = first * HOP - N_FFT // 2
        stop = last * HOP + N_FFT // 2
        span = np.pad(samples[:, max(start, 0) : stop], [(0, 0), (max(-start, 0), max(stop - length, 0))])
        magnitudes = np.abs(spectra(span, WINDOW, HOP))
        yield mel_filters(rate) @ magnitudes.reshape(-1, magnitudes.shape[-1]).T


@cache
def mel_filters(rate: int) -> csr_array:
    """`(bands, bins)`: triangles of equal area, from 0 Hz to half the rate."""
    edges = np.array([to_hertz(mel) for mel in np.linspace(0, to_mel(rate / 2), BANDS + 2)])[:, None]
    low = edges[:-2]
    centre = edges[1:-1]
    high = edges[2:]
    bins = np.fft.rfftfreq(N_FFT, 1 / rate)
    triangles = np.minimum((bins - low) / (centre - low), (high - bins) / (high - centre)).clip(min=0)
    return csr_array((triangles * 2 / (high - low)).astype(np.float32))

"""Short-time objective intelligibility (Taal et al. 2011), from 0 to 1."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from svs.audio import Samples
from svs.audio.convert import resample

RATE = 10_000
FRAME, HOP, FFT_SIZE = 256, 128, 512
BANDS, LOWEST_HZ = 15, 150  # a third of an octave each
SEGMENT = 30  # frames, 384 ms
RANGE_DB = 40  # frames this far below the reference's loudest are pauses
CLIP = 1 + 10 ** (15 / 20)  # no band counts as worse than −15 dB
EPSILON = np.finfo(np.float64).eps


def stoi(reference: Samples, estimate: Samples, rate: int) -> float | None:
    """Of `(channels, samples)`, mixed to mono. None if the reference is active for less than a segment."""
    pair = resample(np.stack([reference.mean(axis=0), estimate.mean(axis=0)]), rate, RATE)
    if pair.shape[-1] <= FRAME:
        return None
    envelopes = _band_envelopes(_without_pauses(pair))
    if envelopes.shape[-1] < SEGMENT:
        return None
    return float(np.mean([_correlation(*band) for band in envelopes.swapaxes(0, 1)]))


def _frames(pair: np.ndarray) -> np.ndarray:
    """`(2, samples)` to `(2, frames, FRAME)`."""
    return sliding_window_view(pair, FRAME, axis=-1)[:, :-1:HOP] * np.hanning(FRAME + 2)[1:-1]


def _without_pauses(pair: np.ndarray) -> np.ndarray:
    frames = _frames(pair)
    levels = np.linalg.norm(frames[0], axis=-1)
    kept = frames[:, levels >= levels.max() * 10 ** (-RANGE_DB / 20)]
    joined = np.zeros((2, kept.shape[1] + 1, HOP))
    joined[:, :-1] = kept[..., :HOP]
    joined[:, 1:] += kept[..., HOP:]
    return joined.reshape(2, -1)


def _band_envelopes(pair: np.ndarray) -> np.ndarray:
    """`(2, samples)` to `(2, BANDS, frames)`."""
    power = np.abs(np.fft.rfft(_frames(pair), FFT_SIZE)) ** 2
    edges = np.rint(LOWEST_HZ * 2 ** ((np.arange(BANDS + 1) - 0.5) / 3) * FFT_SIZE / RATE).astype(int)
    return np.sqrt(np.add.reduceat(power, edges, axis=-1)[..., :-1]).swapaxes(1, 2)


def _correlation(clean: np.ndarray, degraded: np.ndarray) -> float:
    """Between two envelopes of one band, averaged over their segments."""
    clean, degraded = sliding_window_view(clean, SEGMENT), sliding_window_view(degraded, SEGMENT)
    degraded = np.minimum(degraded * _norm(clean) / _norm(degraded), CLIP * clean)
    clean, degraded = (rows - rows.mean(axis=-1, keepdims=True) for rows in (clean, degraded))
    return (clean / _norm(clean) * degraded / _norm(degraded)).sum(axis=-1).mean()


def _norm(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=-1, keepdims=True) + EPSILON

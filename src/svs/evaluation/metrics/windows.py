"""BSS Eval v4's one-second windows, and the measures on them that need no filter."""

import numpy as np

from svs.audio import Samples
from svs.evaluation.metrics.sdr import MAX_DB


def windowed(samples: Samples, rate: int) -> Samples:
    """`(..., samples)` as `(..., windows, samples)`. The rest is dropped; shorter audio is one window."""
    window = min(rate, samples.shape[-1])
    return samples[..., : samples.shape[-1] // window * window].reshape(*samples.shape[:-1], -1, window)


def is_silent(samples: Samples) -> bool:
    """museval's rule for `(channels, samples)`: the channels add up to zero everywhere."""
    step = 1 << 16  # non-silent audio usually exits at the first block
    return not any(samples[:, i : i + step].sum(axis=0).any() for i in range(0, samples.shape[-1], step))


def sounding(samples: Samples, rate: int) -> np.ndarray:
    """For each window of `(channels, samples)`, whether it is not silent."""
    return np.array([not is_silent(window) for window in windowed(samples, rate).swapaxes(0, 1)])


def window_sdr(reference: Samples, estimate: Samples, rate: int) -> np.ndarray:
    """Each window's SDR, for `(channels, samples)`."""
    pairs = zip(*(windowed(samples, rate).swapaxes(0, 1) for samples in (reference, estimate)), strict=True)
    energies = [(energy(target), energy(output - target)) for target, output in pairs]
    return decibels(*np.transpose(energies))


def energy(samples: np.ndarray) -> float:
    flat = samples.astype(np.float64, copy=False).ravel()
    return float(flat @ flat)


def decibels(signal: np.ndarray | float, error: np.ndarray | float) -> np.ndarray:
    """A ratio of energies, within ±`MAX_DB`. No error at all is the top score."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error > 0, 10 * np.log10(np.divide(signal, error)), MAX_DB).clip(-MAX_DB, MAX_DB)


def over_windows(scores: np.ndarray) -> float | None:
    """The median of the windows that have a score."""
    present = scores[~np.isnan(scores)]
    return float(np.median(present)) if present.size else None

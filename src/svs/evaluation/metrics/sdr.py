"""BSS Eval v4's SDR, which needs no filters: in each window, the reference's energy over the error's."""

from collections.abc import Iterable
from statistics import fmean, median

import numpy as np

from svs.audio import Samples

MAX_DB = 100.0  # what a perfect estimate scores, in place of infinity
SILENCE_DB = -40.0  # relative to the song's mean power; dither and faint bleed lie below it


def track_sdr(
    reference: Samples, estimate: Samples, rate: int, windows: np.ndarray | None = None
) -> float | None:
    """The median over whole one-second windows of `(channels, samples)`; shorter audio is one window.

    Only `windows` count, and of those only the ones where the reference is not all zeros. None means that
    none is left. A silent estimate is not left out: it scores 0 dB.
    """
    signal = _energies(reference, rate)
    error = _energies(estimate - reference, rate)
    counted = signal > 0 if windows is None else windows & (signal > 0)
    signal = signal[counted]
    error = error[counted]
    if not signal.size:
        return None
    return float(np.median(10 * np.log10(signal / np.maximum(error, signal * 10 ** (-MAX_DB / 10)))))


def audible_windows(part: Samples, mixture: Samples, rate: int) -> np.ndarray:
    """For each window of `(channels, samples)`, whether `part` of the mixture is above `SILENCE_DB`.

    It is measured against the whole song, since in a pause a stem's dither is as loud as the mixture.
    """
    return _energies(part, rate) > _energies(mixture, rate).mean() * 10 ** (SILENCE_DB / 10)


def relative_level(part: Samples, mixture: Samples, rate: int) -> float:
    """The energy of `part` over that of the mixture, in dB."""
    return float(decibels(_energies(part, rate).sum(), _energies(mixture, rate).sum()))


def _energies(samples: Samples, rate: int) -> np.ndarray:
    window = min(rate, samples.shape[-1])
    windows = samples[:, : samples.shape[-1] // window * window].reshape(len(samples), -1, window)
    return np.einsum("cws,cws->w", windows, windows, dtype=np.float64)


def best_scaled(mixture: Samples, reference: Samples) -> Samples:
    """The mixture at the one volume that is closest to the reference: the no-separation baseline."""
    power = np.einsum("cs,cs->", mixture, mixture, dtype=np.float64)
    shared = np.einsum("cs,cs->", mixture, reference, dtype=np.float64)
    return mixture * np.float32(shared / power if power else 0)


def median_of(scores: Iterable[float | None]) -> float | None:
    """The median over the tracks that have a score."""
    present = [score for score in scores if score is not None]
    return median(present) if present else None


def mean_of(scores: Iterable[float | None]) -> float | None:
    """The mean over the tracks that have a score."""
    present = [score for score in scores if score is not None]
    return fmean(present) if present else None


def windowed(samples: Samples, rate: int) -> Samples:
    """`(..., samples)` as `(..., windows, samples)`. The rest is dropped; shorter audio is one window."""
    window = min(rate, samples.shape[-1])
    return samples[..., : samples.shape[-1] // window * window].reshape(*samples.shape[:-1], -1, window)


def is_silent(samples: Samples) -> bool:
    """museval's rule for `(channels, samples)`: the channels add up to zero everywhere."""
    step = 1 << 16  # non-silent audio usually exits at the first block
    return not any(samples[:, i : i + step].sum(axis=0).any() for i in range(0, samples.shape[-1], step))


def non_silent_windows(samples: Samples, rate: int) -> np.ndarray:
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


def median_over_windows(scores: np.ndarray) -> float | None:
    """The median of the windows that have a score."""
    present = scores[~np.isnan(scores)]
    return float(np.median(present)) if present.size else None

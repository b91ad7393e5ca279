"""BSS Eval v4's SDR, which needs no filters: in each window, the reference's energy over the error's."""

from collections.abc import Iterable
from statistics import median

import numpy as np

from svs.audio import Samples

MAX_DB = 100.0  # what a perfect estimate scores, in place of infinity


def track_sdr(reference: Samples, estimate: Samples, rate: int) -> float | None:
    """The median over whole one-second windows of `(channels, samples)`; shorter audio is one window.

    Windows where the reference is silent are left out, and None means that all were. A silent estimate
    is not left out: it scores 0 dB.
    """
    signal, error = _energies(reference, rate), _energies(estimate - reference, rate)
    signal, error = signal[signal > 0], error[signal > 0]
    if not signal.size:
        return None
    return float(np.median(10 * np.log10(signal / np.maximum(error, signal * 10 ** (-MAX_DB / 10)))))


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

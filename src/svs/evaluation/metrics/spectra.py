"""Short-time spectra without torch, which the scoring processes never import."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from svs.audio import Samples

WINDOW_SECONDS = 0.05
FRAMES_AT_ONCE = 64


def sine_window(rate: int) -> Samples:
    """About 50 ms long. Applied twice, at half overlap, it adds up to one."""
    size = 2 ** round(np.log2(rate * WINDOW_SECONDS))
    return np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32)


def spectra(samples: Samples, window: Samples, hop: int) -> np.ndarray:
    """`(..., samples)` to complex `(..., frames, bins)`, without padding."""
    frames = sliding_window_view(samples, len(window), axis=-1)[..., ::hop, :]
    return fft.rfft(frames * window, overwrite_x=True)


def ideal_ratio_mask(mixture: Samples, reference: Samples, rate: int) -> Samples:
    """The mixture, each bin weighted by the reference's share of its power. All `(channels, samples)`."""
    window = sine_window(rate)
    (channels, length) = mixture.shape
    hop = len(window) // 2
    frames = -(-length // hop) + 1  # frame f covers the hops f − 1 and f
    hops = np.zeros((channels, frames + 1, hop), np.float32)
    for first in range(0, frames, FRAMES_AT_ONCE):
        last = min(first + FRAMES_AT_ONCE, frames)
        start = (first - 1) * hop
        stop = last * hop
        span = np.stack([samples[:, max(start, 0) : stop] for samples in (mixture, reference)])
        span = np.pad(span, [(0, 0), (0, 0), (max(-start, 0), max(stop - length, 0))])
        mixed, wanted = spectra(span, window, hop)
        power = np.abs(wanted) ** 2
        other = np.abs(mixed - wanted) ** 2
        masked = fft.irfft(mixed * (power / (power + other + np.finfo(np.float32).tiny))) * window
        hops[:, first:last] += masked[..., :hop]
        hops[:, first + 1 : last + 1] += masked[..., hop:]
    return hops.reshape(channels, -1)[:, hop : hop + length]

"""Changing the rate, the length, the timing and the channels of audio."""

import numpy as np
import soxr

from svs.audio import Samples

SINC_REACH = 32  # samples to each side, of the filter that interpolates between samples


def resample(samples: Samples, rate: float, new_rate: float) -> Samples:
    """`(..., samples)` at another rate."""
    if rate == new_rate or samples.size == 0:
        return samples
    rows = soxr.resample(samples.reshape(-1, samples.shape[-1]).T, rate, new_rate).T
    return np.ascontiguousarray(rows).reshape(*samples.shape[:-1], rows.shape[-1])


def fit_length(samples: Samples, length: int) -> Samples:
    """`(..., samples)` cut, or padded with silence, to `length`."""
    missing = length - samples.shape[-1]
    if missing <= 0:
        return samples[..., :length]
    return np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(0, missing)])


def delay(samples: Samples, by: float) -> Samples:
    """`(..., samples)` of the same length, later `by` samples, which may be negative or fractional."""
    length = samples.shape[-1]
    whole = round(by)
    fraction = by - whole
    if fraction:
        offsets = np.arange(-SINC_REACH, SINC_REACH + 1) - fraction
        taps = (np.sinc(offsets) * np.cos(np.pi * offsets / (2 * SINC_REACH + 1)) ** 2).astype(np.float32)
        filtered = np.apply_along_axis(np.convolve, -1, samples, taps)
        samples = filtered[..., SINC_REACH : SINC_REACH + length]
    if whole <= 0:
        return fit_length(samples[..., -whole:], length)
    return np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(whole, 0)])[..., :length]


def fit_channels(samples: Samples, channels: int) -> Samples:
    """`(..., channels, samples)` with another number of channels: their mean, repeated."""
    if samples.shape[-2] == channels:
        return samples
    return np.repeat(samples.mean(axis=-2, keepdims=True), channels, axis=-2)

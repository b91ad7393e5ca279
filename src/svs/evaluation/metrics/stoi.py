"""Short-time objective intelligibility (Taal et al. 2011), from 0 to 1."""

import warnings

import numpy as np

from svs.audio import Samples
from svs.audio.convert import resample

RATE = 10_000  # the measure's own. soxr gets there sooner than pystoi's resampler.
FRAME = 256  # pystoi fails on a signal that is no longer
UNDEFINED = 1e-5  # what pystoi returns, with a warning, for too little speech


def stoi(reference: Samples, estimate: Samples, rate: int) -> float | None:
    """Of `(channels, samples)`, mixed to mono. None if the reference is active for less than 384 ms."""
    import pystoi  # it imports scipy.signal, which takes most of a second

    clean, degraded = resample(np.stack([reference.mean(axis=0), estimate.mean(axis=0)]), rate, RATE)
    if len(clean) <= FRAME:
        return None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        score = float(pystoi.stoi(clean, degraded, RATE))
    return None if score == UNDEFINED else score

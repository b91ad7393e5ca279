"""Short-time objective intelligibility (Taal et al. 2011), from 0 to 1."""

import warnings

import numpy as np

from svs.audio import Samples
from svs.audio.convert import resample
from svs.evaluation.metrics.base import Metric, StemAudio
from svs.plugins import PluginConfig

RATE = 10_000  # the measure's own. soxr gets there sooner than pystoi's resampler.
FRAME = 256  # pystoi fails on a signal that is no longer
UNDEFINED = 1e-5  # what pystoi returns, with a warning, for too little speech


class Stoi(Metric[PluginConfig]):
    name = "stoi"
    description = "Intelligibility of a voice, from 0 to 1."

    def score(self, audio: StemAudio) -> float | None:
        return stoi(audio.reference, audio.estimate, audio.rate)


def stoi(reference: Samples, estimate: Samples, rate: int) -> float | None:
    """Of `(channels, samples)`, mixed to mono. None if the reference is active for less than 384 ms."""
    import pystoi  # it imports scipy.signal, which takes most of a second

    clean, degraded = resample(np.stack([reference.mean(axis=0), estimate.mean(axis=0)]), rate, RATE)
    if len(clean) <= FRAME:
        return None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        score = float(pystoi.stoi(clean, degraded, RATE))
    return None if score == UNDEFINED else score

"""The metrics computed over a whole track: NSDR and SI-SNR. Audio is `(channels, samples)`."""

from collections.abc import Sequence

import numpy as np

from svs.audio import Samples
from svs.evaluation.metrics.base import Metric, StemAudio
from svs.evaluation.metrics.fast_bss_eval import correlate, fit_filters, padded
from svs.evaluation.metrics.sdr import MAX_DB, decibels, is_silent
from svs.plugins import PluginConfig

BLOCK = 2**13  # samples that are converted to float64 at once


class SiSnr(Metric[PluginConfig]):
    name = "si-snr"
    description = "Scale-invariant signal-to-noise ratio in dB."

    def score(self, audio: StemAudio) -> float | None:
        return si_snr(audio.reference, audio.estimate)


def nsdr(reference: Samples, estimate: Samples, mixture: Samples) -> float | None:
    """The estimate's BSS Eval v3 SDR minus the mixture's, on the sum of the channels.

    Silence gains nothing. None means that there was nothing to gain: the reference is silent or the mixture.
    """
    if is_silent(reference):
        return None
    after, before = source_sdrs(reference.sum(axis=0), [estimate.sum(axis=0), mixture.sum(axis=0)])
    if before == MAX_DB:
        return None
    return 0.0 if is_silent(estimate) else float(after - before)


def source_sdrs(reference: np.ndarray, estimates: Sequence[np.ndarray]) -> np.ndarray:
    """BSS Eval v3's SDR of mono estimates: what a filtered reference explains of each, over the rest."""
    reference_corr, estimate_corr = np.split(correlate([reference], estimates), [1], axis=1)
    explained = (fit_filters(reference_corr, estimate_corr) * estimate_corr).sum(axis=(0, 2)).clip(0)
    return decibels(explained, np.array([_dot(row, row) for row in estimates]) - explained)


def si_snr(reference: Samples, estimate: Samples) -> float | None:
    """Scale-invariant SNR (Luo and Mesgarani 2018): zero-mean channels, one scale for them all."""
    reference_energy, estimate_energy, shared = sum(map(_covariances, reference, estimate), np.zeros(3))
    if reference_energy <= 0:
        return None
    explained = shared**2 / reference_energy
    return float(decibels(explained, estimate_energy - explained)) if estimate_energy > 0 else -MAX_DB


def _covariances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of one `(samples,)` with itself, of the other with itself, and of the two, each times the length."""
    products = np.zeros(3)
    sums = np.zeros(2)
    for start in range(0, len(first), BLOCK):
        one, other = block = padded([first, second], start, BLOCK, BLOCK)
        products += one @ one, other @ other, one @ other
        sums += block.sum(axis=1)
    return products - sums[[0, 1, 0]] * sums[[0, 1, 1]] / len(first)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return np.einsum("s,s->", first, second, dtype=np.float64)

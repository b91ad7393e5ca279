"""The contract of a metric."""

from dataclasses import replace

import numpy as np

from svs.audio import Samples
from svs.errors import UserError
from svs.evaluation.metrics.base import StemAudio
from svs.evaluation.metrics.chosen import ChosenMetric, measure
from svs.testing.registration import expect

FORMATS = [(1, 16_000), (2, 44_100)]  # channels and rate
SECONDS = 3


def check_metric(metric: ChosenMetric) -> None:
    has_scored = False
    for channels, rate in FORMATS:
        audio = _song(channels, rate)
        band = audio.mixture - audio.reference
        good = 0.95 * audio.reference + 0.05 * band
        _score(metric, audio, audio.reference, "an exact estimate")
        _score(metric, audio, 0 * band, "a silent estimate")
        near = _score(metric, audio, good, "a good estimate")
        far = _score(metric, audio, 0.3 * audio.reference + 0.5 * band, "a poor estimate")
        expect(
            _score(metric, audio, good, "a good estimate") == near, "The same audio should score the same."
        )
        if near is None or far is None:
            continue
        has_scored = True
        expect(
            near > far if metric.higher_is_better else near < far,
            f"A good estimate scores {near:g} and a poor one {far:g}, "
            f"but `higher_is_better` is {metric.higher_is_better}.",
        )
    expect(has_scored, "The metric gave no score, in mono or in stereo.")


def _song(channels: int, rate: int) -> StemAudio:
    """Noise that swells and pauses once a second, over steady noise."""
    voice, band = np.random.default_rng(0).normal(0, 0.1, (2, channels, SECONDS * rate))
    voice *= np.sin(2 * np.pi * np.arange(SECONDS * rate) / rate).clip(min=0)
    mixture = (voice + band).astype(np.float32)
    return StemAudio("vocals", voice.astype(np.float32), mixture, mixture, rate)


def _score(metric: ChosenMetric, audio: StemAudio, estimate: Samples, case: str) -> float | None:
    try:
        return measure([metric], replace(audio, estimate=estimate), case)[metric.key]
    except UserError as error:
        raise AssertionError(str(error)) from None

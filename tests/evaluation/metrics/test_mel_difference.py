"""Bleedless and fullness."""

import tracemalloc

import numpy as np
import pytest

from svs.evaluation.metrics import mel_difference
from svs.evaluation.metrics.base import StemAudio
from svs.evaluation.metrics.chosen import evaluation_metrics, measure
from svs.settings.schema import EvaluateSettings

# By (rate, channels, samples): what `bleed_full(reference, estimate, sr=rate)` of MSST's commit 2978da6 gives
# for `signals`, with librosa 0.11.0 and torchaudio 2.11.1.
MSST = {
    (44_100, 2, 150_001): (26.1397, 16.6786),
    (16_000, 1, 65_536): (27.2841, 16.0632),
    (96_000, 2, 70_000): (20.0583, 17.1258),
    (44_100, 1, 700): (40.8815, 15.2306),
}


def signals(rate, channels, samples):
    """A voice that fades by 120 dB and is fainter on the right, and a duller estimate with a hum in it."""
    rng = np.random.RandomState(0)  # the generator whose numbers never change
    fade = np.geomspace(1, 1e-6, samples) * np.geomspace(1, 0.03, channels)[:, None]
    reference = 0.2 * rng.standard_normal((channels, samples)) * fade
    hum = 0.01 * np.sin(2 * np.pi * 440 * np.arange(samples) / rate)
    estimate = 0.6 * (reference + np.roll(reference, 1, axis=1)) + hum
    return reference.astype(np.float32), estimate.astype(np.float32)


def scores(reference, estimate, rate=44_100):
    metrics = evaluation_metrics(EvaluateSettings(extra_metrics=["bleedless", "fullness"]))
    found = measure(metrics[1:], StemAudio("vocals", reference, estimate, reference, rate), "song")
    return found["bleedless"], found["fullness"]


@pytest.mark.parametrize("case", MSST)
def test_the_scores_are_those_of_msst(case):
    assert scores(*signals(*case), case[0]) == pytest.approx(MSST[case], abs=0.002)


def test_too_much_lowers_only_bleedless_and_too_little_only_fullness():
    reference, _ = signals(44_100, 2, 20_000)
    six_decibels = pytest.approx(100 / (1 + 20 * np.log10(2)), abs=1e-3)
    assert scores(reference, reference) == (100, 100)
    assert scores(reference, 2 * reference) == (six_decibels, 100)
    assert scores(reference, reference / 2) == (100, six_decibels)


def test_a_silent_estimate_has_no_bleed_and_a_silent_reference_no_score():
    reference, _ = signals(44_100, 1, 20_000)
    bleedless, fullness = scores(reference, 0 * reference)
    assert bleedless == 100
    assert 0 < fullness < 1
    assert scores(0 * reference, reference) == (None, None)


def test_the_memory_does_not_grow_with_the_song():
    def peak(samples):
        audio = signals(44_100, 1, samples)
        tracemalloc.start()
        mel_difference.mean_difference(*audio, 44_100)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    mel_difference.mel_filters(44_100)
    assert peak(2_000_000) < 1.1 * peak(300_000)

import numpy as np
import pytest

from svs.data.effects import PEAK_DB, PEAKS, Equalizer, StereoWidth, VocalReverb
from svs.plugins import PluginConfig
from svs.steps.configure import configure

SEEDS = range(10)


def applied(effect, samples, seed, stem="vocals", rate=44_100):
    return effect(PluginConfig())(samples.copy(), stem, rate, np.random.default_rng(seed))


def click(rate=44_100):
    samples = np.zeros((2, rate), np.float32)
    samples[:, 0] = 1
    return samples


@pytest.mark.parametrize("rate", [8000, 44_100, 192_000])
def test_the_equalizer_stays_within_its_range_at_any_rate(rate):
    responses = np.array([applied(Equalizer, click(rate), seed, rate=rate)[0] for seed in SEEDS])
    gains = np.abs(20 * np.log10(np.abs(np.fft.rfft(responses))))
    assert PEAK_DB / 2 < gains.max() < PEAKS * PEAK_DB
    assert gains[:, [0, -1]].max() < 0.1


def test_a_change_of_width_keeps_the_centre():
    samples = np.random.default_rng(0).standard_normal((2, 100), np.float32)
    changed = applied(StereoWidth, samples, 0)
    np.testing.assert_allclose(changed.sum(0), samples.sum(0), atol=1e-5)
    assert not np.allclose(changed, samples)


@pytest.mark.parametrize("stem", ["vocals", "lead_vocals", "backing_vocals"])
def test_reverberation_follows_a_voice_and_widens_it(stem):
    wet = applied(VocalReverb, click(), 0, stem) - click()
    assert np.abs(wet[:, :200]).max() < 1e-5
    assert -20 <= 10 * np.log10(np.square(wet[0]).sum()) <= -5
    assert abs(np.corrcoef(wet)[0, 1]) < 0.2


def test_reverberation_leaves_the_band_alone():
    np.testing.assert_array_equal(applied(VocalReverb, click(), 0, "accompaniment"), click())


@pytest.mark.parametrize("choice", [{"assignments": ["train.augment.effects={}"]}, {"preset": "tfc-tdf-7"}])
def test_a_profiles_effects_can_be_turned_off(choice):
    assert configure(profile="cpu").settings.train.augment.effects
    assert not configure(profile="cpu", **choice).settings.train.augment.effects

"""How both engines handle edge cases in which BSS Eval is undefined."""

import numpy as np
import pytest

from svs.evaluation.metrics.bss_eval import bss_eval
from svs.evaluation.metrics.sdr import MAX_DB, track_sdr
from tests.evaluation.signals import RATE, estimates, references

pytestmark = pytest.mark.parametrize("engine", ["museval", "fast"])


@pytest.fixture
def stems():
    rng = np.random.default_rng(0)
    wanted = references(rng, 3)
    return wanted, estimates(rng, wanted)


def test_sdr_matches_the_validation_sdr_used_in_training(stems, engine):
    wanted, got = stems
    sdr = bss_eval(wanted, got, RATE, engine)[0, 0]
    assert np.median(sdr) == pytest.approx(track_sdr(wanted[0], got[0], RATE), abs=1e-4)


def test_a_silent_reference_has_no_score_and_does_not_affect_other_stems(stems, engine):
    wanted, got = stems
    wanted[0] = 0
    scores = bss_eval(wanted, got, RATE, engine)
    assert np.isnan(scores[:, 0]).all()
    np.testing.assert_allclose(scores[:, 1:], bss_eval(wanted[1:], got[1:], RATE, engine), equal_nan=False)


def test_a_silent_estimate_scores_zero_and_does_not_affect_other_stems(stems, engine):
    wanted, got = stems
    before = bss_eval(wanted, got, RATE, engine)
    got[0] = 0
    scores = bss_eval(wanted, got, RATE, engine)
    assert (scores[0, 0] == 0).all()
    assert np.isnan(scores[1:, 0]).all()
    np.testing.assert_allclose(scores[:, 1:], before[:, 1:], equal_nan=False)


def test_a_stem_on_its_own_has_no_interference(stems, engine):
    wanted, got = stems
    wanted[1:] = 0
    assert np.isnan(bss_eval(wanted, got, RATE, engine)[:, 0, 0]).tolist() == [False, True, False, False]


def test_a_silent_song_has_no_score(stems, engine):
    wanted, got = stems
    assert np.isnan(bss_eval(0 * wanted, got, RATE, engine)).all()


def test_a_perfect_estimate_has_the_top_score(stems, engine):
    assert (bss_eval(stems[0], stems[0], RATE, engine) == MAX_DB).all()


def test_mono_saved_as_stereo_scores_as_mono(stems, engine):
    wanted, got = (samples[:2] for samples in stems)
    doubled = bss_eval(wanted.repeat(2, axis=1), got.repeat(2, axis=1), RATE, engine)
    np.testing.assert_allclose(doubled, bss_eval(wanted, got, RATE, engine), atol=0.01, equal_nan=False)


def test_an_exactly_singular_matrix_is_solved(engine):
    """Clicks make the matrix so exact that museval's solver meets a pivot of zero."""
    wanted = np.zeros((2, 2, 1500), np.float32)
    wanted[0, :, 0] = wanted[1, :, 700] = 8
    got = wanted + np.float32(0.1) * wanted[::-1]
    np.testing.assert_allclose(bss_eval(wanted, got, RATE, engine)[:2], 20, atol=0.01)

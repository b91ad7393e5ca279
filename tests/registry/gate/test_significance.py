import numpy as np
import pytest
from scipy import stats

from svs.registry.gate.significance import paired_test


@pytest.mark.parametrize("tracks", [6, 9, 12])
def test_the_sign_flip_test_matches_scipys_exact_permutation_test(tracks):
    gains = np.random.default_rng(tracks).normal(0.3, 0.5, tracks)
    expected = stats.permutation_test([gains], np.mean, permutation_type="samples", alternative="greater")
    assert paired_test(gains, 0.05) == ("sign-flip", pytest.approx(expected.pvalue))


def test_the_sampled_p_value_for_many_tracks_is_deterministic_and_accurate():
    gains = [1.0] * 25 + [-1.0] * 15  # equal sizes make it the sign test, which has a closed form
    expected = stats.binomtest(25, 40, alternative="greater").pvalue
    assert paired_test(gains, 0.05) == paired_test(gains, 0.05)
    assert paired_test(gains, 0.05) == ("sign-flip", pytest.approx(expected, abs=0.005))


@pytest.mark.parametrize(("tracks", "level"), [(2, 0.05), (3, 0.05), (5, 0.05), (7, 0.01), (40, 1e-6)])
def test_the_t_test_decides_where_flipping_signs_is_too_coarse(tracks, level):
    gains = np.random.default_rng(tracks).normal(1, 0.5, tracks)
    expected = stats.ttest_1samp(gains, 0, alternative="greater").pvalue
    assert paired_test(gains, level) == ("t", pytest.approx(expected))


def test_one_outlier_does_not_hide_a_consistent_gain():
    gains = [1.0] * 13 + [40.0]
    assert stats.ttest_1samp(gains, 0, alternative="greater").pvalue > 0.05
    assert paired_test(gains, 0.05)[1] == 2**-14


@pytest.mark.parametrize("tracks", [3, 14, 30])
def test_zero_gains_give_a_p_value_of_one(tracks):
    assert paired_test([0.0] * tracks, 0.05)[1] == 1

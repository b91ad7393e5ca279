import numpy as np
import pytest
from scipy import stats

from svs.registry.gate.significance import (
    HOPELESS_P_VALUE,
    challenge_level,
    challenge_number,
    p_values,
    paired_test,
)


@pytest.mark.parametrize("groups", [2, 3, 5])
def test_with_too_few_groups_to_trim_it_is_scipys_t_test(groups):
    gains = np.random.default_rng(groups).normal(1, 0.5, groups)
    found = paired_test(gains, 0.025)
    assert found.p_value == pytest.approx(stats.ttest_1samp(gains, 0, alternative="greater").pvalue)
    assert (found.low, found.high) == pytest.approx(stats.ttest_1samp(gains, 0).confidence_interval(0.95))


@pytest.mark.parametrize("groups", [10, 14, 40])
def test_the_trimmed_test_is_scipys_yuen_test_against_a_constant(groups):
    gains = np.random.default_rng(groups).normal(0.3, 0.5, groups)
    with pytest.warns(RuntimeWarning, match="Precision loss"):
        expected = stats.ttest_ind(gains, np.ones(groups), equal_var=False, trim=0.1, alternative="greater")
    found = paired_test(gains - 1, 0.05)
    assert found.gain == pytest.approx(stats.trim_mean(gains - 1, 0.1))
    assert found.p_value == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("outlier", [-100, 100])
def test_the_size_of_one_outlier_changes_nothing(outlier):
    gains = [2.3, 2.4, 2.5, 2.6, 2.7]
    assert paired_test([*gains, outlier], 0.025) == paired_test([*gains, outlier / 10], 0.025)
    assert paired_test([*gains, outlier], 0.025).low > 2


@pytest.mark.parametrize("groups", [3, 14, 30])
def test_zero_gains_give_a_p_value_of_one(groups):
    assert paired_test([0.0] * groups, 0.05).p_value == 1


def test_the_levels_of_all_challenges_add_up_to_the_budget_less_the_price_of_discarding():
    levels = [challenge_level(0.05, challenge) for challenge in range(1, 10_000)]
    assert levels == sorted(levels, reverse=True)
    assert 0.0499 < sum(levels) / HOPELESS_P_VALUE <= 0.05


def test_many_tests_at_once_are_each_the_single_test():
    gains = np.random.default_rng(0).normal(0.2, 0.5, (3, 4, 14))
    expected = [[paired_test(each, 0.05).p_value for each in row] for row in gains]
    assert p_values(gains) == pytest.approx(np.array(expected))


def test_a_challenge_is_numbered_by_those_before_it_that_spent_budget():
    challenges = {"a": False, "b": True, "c": False, "d": True}
    assert [challenge_number(challenges, key) for key in "abcde"] == [1, 1, 2, 2, 3]

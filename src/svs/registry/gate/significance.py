"""The gate's statistics: a robust estimate of a gain, its test, and the level that each challenge gets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from scipy.special import stdtr, stdtrit

MIN_GROUPS_TO_TRIM = 6  # with fewer, trimming would leave the test too few degrees of freedom
TRIMMED_SHARE = 0.1  # at each end
SPENDING_DELAY = 10  # this many challenges after the first share half of what the first left
# Chosen in benchmarks/gate.py: with 2, an equal challenger that was selected on the songs exceeds the budget.
SELECTION_DIVISOR = 2.5


@dataclass(frozen=True)
class GainEstimate:
    """A gain in dB, with the one-sided p-value for "the true gain is not positive"."""

    gain: float
    p_value: float
    low: float  # the confidence interval, which lies above 0 exactly when the p-value is under the level
    high: float


def untrimmed_indices(gains: Sequence[float]) -> list[int]:
    """The places of the gains that remain without the highest and the lowest tenth, in order of gain."""
    count = len(gains)
    trimmed = max(1, int(count * TRIMMED_SHARE)) if count >= MIN_GROUPS_TO_TRIM else 0
    return sorted(range(count), key=gains.__getitem__)[trimmed : count - trimmed]


def paired_test(gains: Sequence[float], level: float) -> GainEstimate:
    """The trimmed t-test (Tukey and McLaughlin 1963) of two or more independent `gains`.

    How far the extreme gains lie from the others changes nothing. A permutation test would assume less, but
    on n gains it has no p-value under 2**-n, so the levels of later challenges would be out of its reach.
    """
    kept = [gains[index] for index in untrimmed_indices(gains)]
    winsorized = kept + [kept[0], kept[-1]] * ((len(gains) - len(kept)) // 2)
    gain = fmean(kept)
    centre = fmean(winsorized)
    freedom = len(kept) - 1
    error = math.sqrt(sum((value - centre) ** 2 for value in winsorized) / (len(kept) * freedom))
    p_value = float(stdtr(freedom, -gain / error)) if error else float(gain <= 0)
    margin = -error * float(stdtrit(freedom, level))
    return GainEstimate(gain, p_value, gain - margin, gain + margin)


def challenge_level(budget: float, challenge: int, selected_share: float = 0) -> float:
    """The significance level of a champion's `challenge`-th challenge, counted from 1.

    This is alpha spending: the levels of all challenges add up to `budget`. That bounds the chance of any
    false promotion however the challenges depend on each other, as they do by using the same songs.
    """
    delayed = challenge - 2 + SPENDING_DELAY
    share = 0.5 if challenge == 1 else 0.5 * SPENDING_DELAY / (delayed * (delayed + 1))
    return corrected_for_selection(budget * share, selected_share)


def corrected_for_selection(level: float, selected_share: float) -> float:
    """`selected_share` is the share of the tracks that chose the challenger but not its opponent."""
    return level / (1 + (SELECTION_DIVISOR - 1) * selected_share)

"""The gate's statistics: a robust estimate of a gain, its test, and the level that each challenge gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtr, stdtrit

MIN_GROUPS_TO_TRIM = 6  # with fewer, trimming would leave the test too few degrees of freedom
TRIMMED_SHARE = 0.1  # at each end
SPENDING_DELAY = 10  # this many challenges after the first share half of what the first left
# Both were chosen with `benchmarks/gate.py --tune`.
HOPELESS_P_VALUE = 0.7  # a challenge above it spends nothing; the paper calls it tau
SELECTION_DIVISOR = 4

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class GainEstimate:
    """A gain in dB, with the one-sided p-value for "the true gain is not positive"."""

    gain: float
    p_value: float
    low: float  # the confidence interval, which lies above 0 exactly when the p-value is under the level
    high: float


def trimmed_count(groups: int) -> int:
    """How many gains are left out at each end."""
    return max(1, int(groups * TRIMMED_SHARE)) if groups >= MIN_GROUPS_TO_TRIM else 0


def untrimmed_indices(gains: Sequence[float]) -> list[int]:
    """The places of the gains that remain without the highest and the lowest tenth, in order of gain."""
    count = len(gains)
    trimmed = trimmed_count(count)
    return sorted(range(count), key=gains.__getitem__)[trimmed : count - trimmed]


def paired_test(gains: Sequence[float], level: float) -> GainEstimate:
    """The trimmed t-test (Tukey and McLaughlin 1963) of two or more independent `gains`.

    How far the extreme gains lie from the others changes nothing. A permutation test would assume less, but
    on n gains it has no p-value under 2**-n, so the levels of later challenges would be out of its reach.
    """
    gain, error, freedom = _trimmed_mean(gains)
    margin = -error * stdtrit(freedom, level)
    return GainEstimate(float(gain), float(p_values(gains)), float(gain - margin), float(gain + margin))


def p_values(gains: ArrayLike) -> Floats:
    """The p-values `(...)` of `paired_test` for gains `(..., groups)`."""
    gain, error, freedom = _trimmed_mean(gains)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error > 0, stdtr(freedom, -gain / error), gain <= 0)


def _trimmed_mean(gains: ArrayLike) -> tuple[Floats, Floats, int]:
    """The mean `(...)` of gains `(..., groups)`, its standard error `(...)`, and the degrees of freedom."""
    ordered = np.sort(np.asarray(gains, dtype=np.float64))
    groups = ordered.shape[-1]
    trimmed = trimmed_count(groups)
    kept = ordered[..., trimmed : groups - trimmed]
    winsorized = ordered.clip(kept[..., :1], kept[..., -1:])
    freedom = kept.shape[-1] - 1
    error = np.sqrt(groups * winsorized.var(axis=-1) / (kept.shape[-1] * freedom))
    return kept.mean(axis=-1), error, freedom


def challenge_level(budget: float, challenge: int, selected_share: float = 0) -> float:
    """The significance level of a champion's `challenge`-th challenge, as `challenge_number` counts them.

    This is ADDIS spending (Tian and Ramdas 2021). Hopeless challenges are not counted, and the factor
    `HOPELESS_P_VALUE` pays for that: the shares of those that are counted add up to `budget`.

    The paper's lambda is 0 here. Above 0, near misses would be free too. But a champion that was unlucky on
    the gate's songs meets one near miss after another, and would be replaced too often.
    """
    delayed = challenge - 2 + SPENDING_DELAY
    share = 0.5 if challenge == 1 else 0.5 * SPENDING_DELAY / (delayed * (delayed + 1))
    return corrected_for_selection(budget * HOPELESS_P_VALUE * share, selected_share)


def spends_budget(p_value: float) -> bool:
    return p_value <= HOPELESS_P_VALUE


def challenge_number(challenges: Mapping[str, bool], key: str) -> int:
    """One more than the challenges that spent a share before `key` was first tried.

    `challenges` says by key, the oldest first, whether each of the champion's challenges spent one.
    """
    number = 1
    for earlier, spent in challenges.items():
        if earlier == key:
            break
        number += spent
    return number


def corrected_for_selection(level: float, selected_share: float) -> float:
    """`selected_share` is the share of the tracks that chose the challenger but not its opponent."""
    return level / (1 + (SELECTION_DIVISOR - 1) * selected_share)

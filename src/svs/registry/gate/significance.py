"""Whether a gain over a set of tracks is statistically significant."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.special import stdtr

Test = Literal["sign-flip", "t"]

EXACT_TRACKS = 16  # beyond these, as many sign patterns are drawn at random


def paired_test(gains: Sequence[float], level: float) -> tuple[Test, float]:
    """A test suitable for two or more `gains`, and its one-sided p-value for "the true gain is not positive".

    The sign-flip test assumes only symmetry, and one outlier cannot hide a gain on all the others. But on
    n tracks it gives nothing under 2**-n, or twice that with one track against: three tracks could never
    reach 0.05. In that case the paired t-test is used, which assumes normal differences.
    """
    if 2 * 2.0 ** -min(len(gains), EXACT_TRACKS) <= level:
        return "sign-flip", _sign_flip(gains)
    return "t", _t_test(gains)


def _sign_flip(gains: Sequence[float]) -> float:
    # Flipping some signs leaves the total no lower exactly when the flipped gains sum to zero or less.
    if len(gains) <= EXACT_TRACKS:
        flipped = np.zeros(1)
        for gain in gains:
            flipped = np.concatenate([flipped, flipped + gain])
    else:
        rng, flipped = np.random.default_rng(0), np.zeros(2**EXACT_TRACKS)
        for gain in gains:  # the first pattern stays the observed one
            flipped[1:] += gain * rng.integers(0, 2, len(flipped) - 1)
    return float(np.mean(flipped <= 1e-9))


def _t_test(gains: Sequence[float]) -> float:
    mean, error = float(np.mean(gains)), float(np.std(gains, ddof=1)) / math.sqrt(len(gains))
    if error == 0:
        return 0.0 if mean > 0 else 1.0
    return float(stdtr(len(gains) - 1, -mean / error))

"""Forecasts how trials would rank after the full training, from the starts of their learning curves.

The model is a Gaussian process over settings and training time, as in freeze-thaw Bayesian optimization
(Swersky et al., 2014). It learns from all trials together: if one with a low learning rate does badly, it
expects less of the others with that rate. Only differences between trials at the same rung count.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

# Vocals SDR on MUSDB18 of U-Nets with 17 blocks, as published by Choi et al. (2020).
PUBLISHED_SDR = {"tdf": 4.75, "tdc": 4.86, "tfc": 6.89, "tfc-tdf": 7.12, "tdc-rnn": 6.69}
SHARED_BY_NEIGHBOURS = 0.3  # of their interaction, by two trials that differ in one setting
LEVEL_VARIANCE = 100.0  # a rung's common level is left to the data
PRIOR_SCORES = 6  # the prior's spreads weigh as much as so many scores
DRAWS = 4000


@dataclass(frozen=True)
class Prior:
    """What is expected before any trial. `benchmarks/search.py --fit` estimates the first five."""

    setting_db: float = 0.38  # the spread of final scores that each setting causes alone
    interaction_db: float = 0.69  # and that they cause together
    noise_db: float = 0.16  # of one score
    rungs_to_forget: float = 5.06  # over which a lead's correlation falls to 1/e
    growth: float = 0.31  # of the spread's logarithm, from one rung to the next
    published_share: float = 0.5  # of the published differences between blocks, which is expected here
    own_value_db: float = 0.1  # in favour of each value that the user's settings have

    def expected_db(self, params: Mapping[str, Any], own: Mapping[str, Any]) -> float:
        """The lead that a trial with `params` is expected to end with. `own` are the settings' values."""
        usual = fmean(PUBLISHED_SDR.values())
        published = PUBLISHED_SDR.get(str(params.get("model.block")), usual) - usual
        kept = sum(own.get(path) == value for path, value in params.items())
        return self.published_share * published + self.own_value_db * kept


PRIOR = Prior()


class Score(NamedTuple):
    trial: int  # a row of the distances
    rung: int  # 0 is the full training, 1 its first half, 2 its first quarter
    sdr: float


class Forecast:
    """The joint normal distribution of all trials' final scores, in dB and up to a common offset.

    Args:
        distances: `(settings, trials, trials)`, from 0 for the same value to 1 for unrelated ones.
        expected: `(trials,)`, each one's final lead before anything is measured.
        scores: What has been measured.
    """

    def __init__(
        self, distances: np.ndarray, expected: np.ndarray, scores: Sequence[Score], prior: Prior = PRIOR
    ) -> None:
        self._prior = prior
        self._similarity = prior.setting_db**2 * (1 - distances).sum(axis=0)
        self._similarity += prior.interaction_db**2 * (1 - (1 - SHARED_BY_NEIGHBOURS) * distances).prod(
            axis=0
        )
        seen = _inputs(scores)
        finals = _inputs([Score(trial, 0, 0.0) for trial in range(len(expected))])
        trial, rung = seen
        together = rung[:, None] == rung
        shown_yet = np.exp(-rung * (prior.growth + 1 / prior.rungs_to_forget))
        surprises = np.array([score.sdr for score in scores]) - expected[trial] * shown_yet
        surprises -= together @ surprises / together.sum(axis=1)
        noise = prior.noise_db**2 * np.eye(len(scores))
        factor = cho_factor(self._kernel(seen, seen) + LEVEL_VARIANCE * together + noise)
        weights = cho_solve(factor, surprises)
        with_finals = self._kernel(finals, seen)

        misfit = float(surprises @ weights)
        comparisons = len(scores) - len(set(rung))
        # Scores that vary more than the prior allows widen the forecast. None narrow it.
        scale = max(1.0, (PRIOR_SCORES + misfit) / (PRIOR_SCORES + comparisons))
        self.mean: np.ndarray = expected + with_finals @ weights
        self.covariance = scale * (self._similarity - with_finals @ cho_solve(factor, with_finals.T))
        self.log_likelihood = float(-misfit / 2 - np.log(np.diag(factor[0])).sum())

    def deviations_from(self, trials: np.ndarray) -> np.ndarray:
        """`(all trials,)`: the standard deviation of each one's lead over the mean of `trials`."""
        shared = self.covariance[:, trials].mean(axis=1)
        return np.sqrt((np.diag(self.covariance) - 2 * shared + shared[trials].mean()).clip(0))

    def draws(self, trials: Sequence[int]) -> np.ndarray:
        """`(draws, trials)`: possible final scores, from which to count how often each trial wins."""
        covariance = self.covariance[np.ix_(trials, trials)]
        rng = np.random.default_rng(0)
        return rng.multivariate_normal(self.mean[trials], covariance, DRAWS, check_valid="ignore")

    def _kernel(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        prior = self._prior
        rung = first[1][:, None]
        other = second[1]
        over_time = np.exp(-np.abs(rung - other) / prior.rungs_to_forget - prior.growth * (rung + other))
        return self._similarity[np.ix_(first[0], second[0])] * over_time


def _inputs(scores: Sequence[Score]) -> np.ndarray:
    """`(2, scores)`: the trial and the rung."""
    return np.array([(score.trial, score.rung) for score in scores], dtype=int).reshape(-1, 2).T

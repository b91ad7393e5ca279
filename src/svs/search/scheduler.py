"""Decides which trial to start or continue, which to stop, and which has won. It stores and trains nothing.

A trial is the start of the full training, paused at a rung: rung 1 is half of the training's budget, rung 2
a quarter, and so on. A first round takes each kind of trial, such as each block, to the same rung. Then, as
in asynchronous successive halving, each of a few rungs gets an equal share of the time. The trial that is
taken to a rung next, whether new or paused, is the one with the highest upper confidence bound on its final
score.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from svs.search.candidate import Candidate
from svs.search.costs import Costs
from svs.search.first_round import FirstRound
from svs.search.forecast import PRIOR, Forecast, Prior, Score
from svs.search.proposals import new_points
from svs.search.space import Point, SearchSpace
from svs.settings.layers import flatten
from svs.settings.schema import StudySettings

OPTIMISM = 1.5  # standard deviations in the upper confidence bound
HOPELESS = 3.0  # standard deviations behind the leader
STOP_BELOW_CHANCE = 0.002
TRUSTED_RUNG = 3  # from an eighth of the training on, a higher score counts for more than a higher forecast


@dataclass(frozen=True)
class Work:
    candidate: Candidate
    rung: int


@dataclass(frozen=True)
class Standing:
    candidate: Candidate
    chance: float  # of ending best among the trials that were tried
    behind_db: float  # how far behind the winner it is expected to end
    on_front: bool  # no faster trial is expected to end better
    is_hopeless: bool


@dataclass(frozen=True)
class Scheduler:
    """A search `is_extended` if it had ended, and was given more time. `is_possible` may be slow."""

    settings: StudySettings
    space: SearchSpace
    is_possible: Callable[[Point], bool]
    is_extended: bool = False
    prior: Prior = PRIOR

    @cached_property
    def first_round(self) -> FirstRound:
        return FirstRound(self.settings, self.space, self.is_possible, self.is_extended)

    def next_work(self, tried: Sequence[Candidate], seconds_left: float) -> Work | None:
        """None if nothing that is worth doing fits. Until one trial has a score, time is no limit."""
        rung = self.first_round.rung(tried)
        if not any(each.scores for each in tried):
            waiting = (each for each in tried if each.is_free)
            possible = (each for each in self._new_candidates(tried) if self.is_possible(each.point))
            first = next(chain(waiting, self.first_round.new_kinds(tried), possible), None)
            return Work(first, rung) if first else None
        costs = Costs(self.settings, tried)
        for candidate in self.first_round.candidates(tried, rung, seconds_left):
            if costs.to_reach(candidate, rung) <= seconds_left:
                return Work(candidate, rung)
        return self._most_promising(tried, costs, seconds_left)

    def standings(self, tried: Sequence[Candidate]) -> list[Standing]:
        """Of the trials that have a score: the winner first, and those over `search.time_budget` last."""
        scored = [index for index, each in enumerate(tried) if each.scores and not each.failed]
        if not scored:
            return []
        forecast = self._forecast(tried)
        search = self.settings.search
        means = forecast.mean[scored]
        draws = forecast.draws(scored)
        times = np.array([tried[index].real_time_factor or 0.0 for index in scored])
        eligible = times <= max(search.time_budget or math.inf, times.min())
        wins = np.bincount(np.where(eligible, draws, -np.inf).argmax(axis=1), minlength=len(scored))
        order = np.lexsort((-means, ~eligible)).tolist()
        weighs_time = search.objectives == "sdr-and-time"
        winner = order[0]
        if not weighs_time:
            rivals = [own for own in order if eligible[own]]
            winner = rivals[_best_beside_leader([tried[scored[own]] for own in rivals])]
        standings = []
        for own in [winner, *(own for own in order if own != winner)]:
            chance = wins[own] / len(draws)
            no_slower = times <= times[own]
            front_chance = np.mean(draws[:, own] >= draws[:, no_slower].max(axis=1))
            standings.append(
                Standing(
                    tried[scored[own]],
                    float(chance),
                    float(means[winner] - means[own]),
                    on_front=bool(weighs_time and means[own] >= means[no_slower].max()),
                    is_hopeless=bool((front_chance if weighs_time else chance) < STOP_BELOW_CHANCE),
                )
            )
        return standings

    def _new_candidates(self, tried: Sequence[Candidate]) -> list[Candidate]:
        if len(tried) >= (self.settings.search.max_trials or math.inf):
            return []
        points = [each.point for each in tried]
        # For the sampler, a trial that got further is better, as it had to beat others on the way.
        order = sorted((each for each in tried if each.scores), key=_progress)
        history = [(each.point, float(rank)) for rank, each in enumerate(order)]
        return [Candidate(point) for point in new_points(self.settings, self.space, points, history)]

    def _most_promising(self, tried: Sequence[Candidate], costs: Costs, seconds_left: float) -> Work | None:
        candidates = [*tried, *self._new_candidates(tried)]
        forecast = self._forecast(candidates)
        for limit in self._speed_limits(tried):
            hopeful = [candidates[index] for index in self._hopeful(candidates, forecast, limit)]
            for rung in _rungs_in_order(costs, seconds_left):
                able = [each for each in hopeful if each.can_go_to(rung)]
                # A first score at a rung says nothing until the next most promising trial has one too.
                is_first = not any(rung in each.rungs for each in tried)
                if is_first and sum(costs.to_reach(each, rung) for each in able[:2]) > seconds_left:
                    continue
                for each in able:
                    if costs.to_reach(each, rung) <= seconds_left and self.is_possible(each.point):
                        return Work(each, rung)
        return None

    def _hopeful(self, candidates: Sequence[Candidate], forecast: Forecast, limit: float) -> list[int]:
        """Those that may yet end best, by their upper confidence bounds. None if only the leader is left."""
        eligible = np.flatnonzero([_is_eligible(each, limit) for each in candidates])
        if not len(eligible):
            return []
        bounds = forecast.mean + OPTIMISM * forecast.deviations_from(eligible)
        scored = [index for index in eligible.tolist() if candidates[index].scores]
        if scored:
            leader = max(scored, key=forecast.mean.__getitem__)
            at_best = forecast.mean + HOPELESS * forecast.deviations_from(np.array([leader]))
            eligible = eligible[at_best[eligible] >= forecast.mean[leader]]
        return sorted(eligible, key=lambda index: -bounds[index]) if len(eligible) > bool(scored) else []

    def _forecast(self, candidates: Sequence[Candidate]) -> Forecast:
        points = [each.point for each in candidates]
        scores = [
            Score(index, *score) for index, each in enumerate(candidates) for score in each.scores.items()
        ]
        own = dict(flatten(self.settings.model_dump(include={"model", "train", "fine_tune"})))
        expected = np.array([self.prior.expected_db(self.space.decode(point), own) for point in points])
        return Forecast(self.space.distances(points), expected, scores, self.prior)

    def _speed_limits(self, tried: Sequence[Candidate]) -> list[float]:
        """With two objectives, each decision serves one part of the Pareto front, drawn at random."""
        search = self.settings.search
        limit = self.settings.search.time_budget or math.inf
        if search.objectives == "sdr":
            return [limit]
        times = [each.real_time_factor for each in tried if each.real_time_factor and not each.failed]
        rng = np.random.default_rng([self.settings.seed, sum(len(each.scores) for each in tried)])
        return [float(rng.choice([*times, limit])), limit]


def _best_beside_leader(ranked: Sequence[Candidate]) -> int:
    """The place of the highest score among the trials that stand at the same rung as the first."""
    rung = min(ranked[0].scores)
    if rung > TRUSTED_RUNG:
        return 0
    beside = [place for place, each in enumerate(ranked) if min(each.scores) == rung]
    return max(beside, key=lambda place: ranked[place].scores[rung])


def _progress(candidate: Candidate) -> tuple[int, float]:
    rung = min(candidate.scores)
    return -rung, candidate.scores[rung]


def _rungs_in_order(costs: Costs, seconds_left: float) -> Iterator[int]:
    """The rung whose turn it is. If no trial can go there, a later one, or else an earlier one."""
    ladder = costs.ladder()
    spent = 1 - seconds_left / costs.total
    due = ladder[int(np.clip(spent * len(ladder), 0, len(ladder) - 1))]
    yield from range(due, -1, -1)
    yield from range(due + 1, max(ladder[0], due + 1) + 1)


def _is_eligible(candidate: Candidate, limit: float) -> bool:
    return not candidate.failed and (candidate.real_time_factor or 0.0) <= limit

"""Decides which trial to start or continue, which to stop, and which has won. It stores and trains nothing.

A trial is the start of the full training, paused at a rung: rung 1 is half of the training's budget, rung 2
a quarter, and so on. As in asynchronous successive halving, each of a few rungs gets an equal share of the
time. The trial that is taken to a rung next, whether new or paused, is the one with the highest upper
confidence bound on its final score.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from svs.search.forecast import PRIOR, Forecast, Prior, Score
from svs.search.proposals import new_points
from svs.search.space import Point, SearchSpace
from svs.settings.layers import flatten
from svs.settings.schema import StudySettings

RUNGS = 3
LAST_RUNG_TRIALS = 4  # the whole time would take at least so many to the last rung
STEPS_TO_OVERHEAD = 4  # an earlier rung is left out if its steps take less than so many times its scoring
TIMING_STEPS = 16  # at least, to learn what a step costs
OPTIMISM = 1.5  # standard deviations in the upper confidence bound
HOPELESS = 3.0  # standard deviations behind the leader
STOP_BELOW_CHANCE = 0.002


@dataclass
class Candidate:
    """A point of the space, and what its trial has shown so far."""

    point: Point
    scores: dict[int, float] = field(default_factory=dict)  # the validation SDR by rung
    saved: float = 0.0  # the share of the full training that its checkpoint holds
    full_seconds: float | None = None  # that the full training would take
    overhead: float | None = None  # the seconds of a rung beside its steps: loading, saving and scoring
    real_time_factor: float | None = None
    running_to: int | None = None  # the rung that a worker is taking it to
    failed: bool = False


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
    """`earlier` has the trials of each earlier study of this space. `is_possible` may be slow."""

    settings: StudySettings
    space: SearchSpace
    is_possible: Callable[[Point], bool]
    earlier: Sequence[Sequence[Candidate]] = ()
    prior: Prior = PRIOR

    def next_work(self, tried: Sequence[Candidate], seconds_left: float) -> Work | None:
        """None if nothing that is worth doing fits. Until one trial has a score, time is no limit."""
        candidates = [*tried, *self._new_candidates(tried)]
        free = [index for index, each in enumerate(candidates) if not each.failed and each.running_to is None]
        if not any(each.scores for each in tried):
            first = next((candidates[i] for i in free if self.is_possible(candidates[i].point)), None)
            return Work(first, self._ladder(tried)[0]) if first else None
        forecast = self._forecast(candidates)
        for limit in self._speed_limits(tried):
            hopeful = self._hopeful(candidates, forecast, limit)
            for rung in self._rungs_in_order(tried, seconds_left):
                affordable = self._affordable(candidates, rung, seconds_left)
                for index in hopeful:
                    wanted = index in free and affordable[index]
                    if wanted and (index < len(tried) or self.is_possible(candidates[index].point)):
                        return Work(candidates[index], rung)
        return None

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
        standings = []
        for own in np.lexsort((-means, ~eligible)):
            chance = wins[own] / len(draws)
            no_slower = times <= times[own]
            front_chance = np.mean(draws[:, own] >= draws[:, no_slower].max(axis=1))
            weighs_time = search.objectives == "sdr-and-time"
            standings.append(
                Standing(
                    tried[scored[own]],
                    float(chance),
                    float(means[eligible].max() - means[own]),
                    on_front=bool(weighs_time and means[own] >= means[no_slower].max()),
                    is_hopeless=bool((front_chance if weighs_time else chance) < STOP_BELOW_CHANCE),
                )
            )
        return standings

    def _new_candidates(self, tried: Sequence[Candidate]) -> list[Candidate]:
        search = self.settings.search
        points = [each.point for each in tried]
        if len(tried) >= (search.max_trials or math.inf):
            return []
        first = [self.standings(trials) for trials in self.earlier] if not tried else []
        known = [ranked[0].candidate.point for ranked in first if ranked]
        known += [each.point for trials in self.earlier for each in trials if not each.failed]
        # For the sampler, a trial that got further is better, as it had to beat others on the way.
        order = sorted((each for each in tried if each.scores), key=_progress)
        history = [(each.point, float(rank)) for rank, each in enumerate(order)]
        return [Candidate(point) for point in new_points(self.settings, self.space, points, history, known)]

    def _full_seconds(self, candidates: Sequence[Candidate]) -> float | None:
        train = self.settings.train
        if not train.steps:
            return 60 * (train.minutes or 0)
        timed = [each.full_seconds for each in candidates if each.full_seconds]
        return median(timed) if timed else None

    def _total_seconds(self) -> float:
        return 60 * (self.settings.search.total_minutes or 0)

    def _ladder(self, tried: Sequence[Candidate]) -> list[int]:
        """The rungs that share the time, the earliest first."""
        full = self._full_seconds(tried)
        if not full:
            return [max(0, int(math.log2((self.settings.train.steps or 1) / TIMING_STEPS)))]
        workers = max(
            self.settings.search.workers or 1, 1 + sum(each.running_to is not None for each in tried)
        )
        trainings = workers * self._total_seconds() / full
        last = max(0, math.ceil(math.log2(LAST_RUNG_TRIALS / trainings) - 1e-9))
        shortest = STEPS_TO_OVERHEAD * _usual_overhead(tried)
        return [*(rung for rung in range(last + RUNGS - 1, last, -1) if full * 0.5**rung >= shortest), last]

    def _rungs_in_order(self, tried: Sequence[Candidate], seconds_left: float) -> Iterator[int]:
        """The rung whose turn it is. If no trial can go there, a later one, or else an earlier one."""
        ladder = self._ladder(tried)
        spent = 1 - seconds_left / self._total_seconds()
        due = ladder[int(np.clip(spent * len(ladder), 0, len(ladder) - 1))]
        yield from range(due, -1, -1)
        yield from range(due + 1, ladder[0] + 1)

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

    def _affordable(self, candidates: Sequence[Candidate], rung: int, seconds_left: float) -> list[bool]:
        """Whether each has yet to reach `rung`, and could in time."""
        full = self._full_seconds(candidates) or 0.0
        overhead = _usual_overhead(candidates)
        if not any(rung in (*each.scores, each.running_to) for each in candidates):
            seconds_left /= 2  # the first score at a rung says nothing until another can be compared with it
        return [
            rung < min(each.scores, default=math.inf)
            and each.saved < 0.5**rung / 0.9  # or it was cut off on its way to a later rung
            and (0.5**rung - each.saved) * (each.full_seconds or full) + (each.overhead or overhead)
            <= seconds_left
            for each in candidates
        ]

    def _forecast(self, candidates: Sequence[Candidate]) -> Forecast:
        points = [each.point for each in candidates]
        scores = []
        for study, trials in enumerate([candidates, *self.earlier]):
            for each in trials:
                if each.point not in points:
                    points.append(each.point)
                scores += [Score(points.index(each.point), *score, study) for score in each.scores.items()]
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


def _progress(candidate: Candidate) -> tuple[int, float]:
    rung = min(candidate.scores)
    return -rung, candidate.scores[rung]


def _is_eligible(candidate: Candidate, limit: float) -> bool:
    return not candidate.failed and (candidate.real_time_factor or 0.0) <= limit


def _usual_overhead(candidates: Sequence[Candidate]) -> float:
    return median([each.overhead for each in candidates if each.overhead] or [0.0])

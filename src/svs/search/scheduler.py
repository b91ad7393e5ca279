"""Decides which trial to start or continue, which to stop, and which has won. It stores and trains nothing.

A trial is the start of the full training, paused at a rung: rung 1 is half of the training's budget, rung 2
a quarter, and so on. A first round takes each kind of trial, such as each block, to the same rung. Then, as
in asynchronous successive halving, each of a few rungs gets an equal share of the time. The trial that is
taken to a rung next, whether new or paused, is the one with the highest upper confidence bound on its final
score.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from statistics import median

import numpy as np

from svs.models.provenance import has_values
from svs.search.coverage import impossible_cells
from svs.search.forecast import PRIOR, Forecast, Prior, Score
from svs.search.proposals import first_points, new_points, point_with
from svs.search.space import Params, Point, SearchSpace
from svs.settings.layers import flatten
from svs.settings.schema import StudySettings

RUNGS = 3
LAST_RUNG_TRIALS = 4  # the whole time would take at least so many to the last rung
STEPS_TO_OVERHEAD = 4  # an earlier rung is left out if its steps take less than so many times its scoring
TIMING_STEPS = 16  # at least, to learn what a step costs
KINDS_SHARE = 0.8  # of the time, at most, for a trial of each kind
GRID_SHARE = 0.6  # a grid that takes no more of the time is tried whole
GRID_RUNG = 3  # the earliest that a first round ends at for the sake of that
FILL_MARGIN = 1.3  # of an estimate for untried cells, which may be slower than the tried ones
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
    """A search `is_extended` if it had ended, and was given more time. `is_possible` may be slow."""

    settings: StudySettings
    space: SearchSpace
    is_possible: Callable[[Point], bool]
    is_extended: bool = False
    prior: Prior = PRIOR

    def next_work(self, tried: Sequence[Candidate], seconds_left: float) -> Work | None:
        """None if nothing that is worth doing fits. Until one trial has a score, time is no limit."""
        if not any(each.scores for each in tried):
            return self._first_work(tried)
        rung = self._first_rung(tried)
        for candidate in self._first_round(tried, rung, seconds_left):
            if self._seconds_to(candidate, rung, tried) <= seconds_left:
                return Work(candidate, rung)
        return self._most_promising(tried, seconds_left)

    def seconds_to_fill(self, tried: Sequence[Candidate]) -> float | None:
        """To give each untried cell of the grid a score. None if that is unknown, or no time would do it."""
        cells = self._untried_cells(tried)
        scored = sum(bool(each.scores or each.failed) for each in tried)
        if not any(each.scores for each in tried) or scored + len(cells) > self._max_trials():
            return None
        return FILL_MARGIN * self._round_seconds(len(cells), self._first_rung(tried), tried)

    def _first_work(self, tried: Sequence[Candidate]) -> Work | None:
        waiting = (each for each in tried if _is_free(each))
        possible = (each for each in self._new_candidates(tried) if self.is_possible(each.point))
        first = next(chain(waiting, self._new_kinds(tried), possible), None)
        return Work(first, self._first_rung(tried)) if first else None

    def _first_round(self, tried: Sequence[Candidate], rung: int, seconds_left: float) -> Iterator[Candidate]:
        """Those to take to `rung` before any goes further: each kind, and each cell if there is time."""
        timing = self._timing_rung()
        timed = [each for each in tried if timing in each.scores]
        lacks_rivals = len(timed) <= self._workers(tried)  # the first trials paused early, to be timed
        for each in tried:
            is_uncompared = not each.scores or (lacks_rivals and list(each.scores) == [timing])
            if is_uncompared and _is_free(each) and _is_short_of(each, rung):
                yield each
        yield from self._new_kinds(tried)
        cells = self._untried_cells(tried)
        is_asked_for = (
            self.is_extended and self._round_seconds(len(cells), rung, tried) <= FILL_MARGIN * seconds_left
        )
        if len(tried) < self._max_trials() and (is_asked_for or self._grid_fits(rung, tried)):
            begun = [self.space.decode(each.point) for each in tried]
            for cell in cells:
                if not any(has_values(params, cell) for params in begun):
                    point = point_with(self.settings, self.space, cell, self.is_possible)
                    yield from [Candidate(point)] if point else []

    def _first_rung(self, tried: Sequence[Candidate]) -> int:
        """Where the first round's trials are compared. Once it has begun, that is where most trials are."""
        counts = Counter(
            rung for each in tried for rung in (*each.scores, each.running_to) if rung is not None
        )
        usual = max(sorted(counts), key=counts.__getitem__, default=None)
        timing = self._timing_rung()
        if usual is not None and (usual != timing or counts[usual] > self._workers(tried)):
            return usual
        full = self._full_seconds(tried)
        rung = self._ladder(tried)[0]
        if not full:
            return rung
        earliest = math.inf if timing is None else timing
        for earlier in range(rung, int(min(GRID_RUNG, earliest)) + 1):
            if self._grid_fits(earlier, tried):
                return earlier
        kinds = len(self.space.kinds())
        while (
            rung < earliest
            and full * 0.5**rung > _usual_overhead(tried)
            and self._round_seconds(kinds, rung, tried) > KINDS_SHARE * self._total_seconds()
        ):
            rung += 1
        return rung

    def _new_kinds(self, tried: Sequence[Candidate]) -> Iterator[Candidate]:
        if len(tried) < self._max_trials():
            begun = [self.space.decode(each.point) for each in tried]
            yield from map(Candidate, first_points(self.settings, self.space, begun, self.is_possible))

    def _untried_cells(self, tried: Sequence[Candidate]) -> list[Params]:
        known = [self.space.decode(each.point) for each in tried if each.scores or each.failed]
        return [cell for cell in self._cells if not any(has_values(params, cell) for params in known)]

    @cached_property
    def _cells(self) -> list[Params]:
        """Those of the grid that can be built."""
        impossible = impossible_cells(self.settings, self.space, self.is_possible)
        return [cell for cell in self.space.cells() if cell not in impossible]

    def _grid_fits(self, rung: int, tried: Sequence[Candidate]) -> bool:
        cells = len(self._cells)
        fits = self._round_seconds(cells, rung, tried) <= GRID_SHARE * self._total_seconds()
        return fits and 0 < cells <= self._max_trials()

    def _round_seconds(self, count: int, rung: int, tried: Sequence[Candidate]) -> float:
        """For `count` new trials to reach `rung`."""
        return math.ceil(count / self._workers(tried)) * self._seconds_to(Candidate({}), rung, tried)

    def _seconds_to(self, candidate: Candidate, rung: int, tried: Sequence[Candidate]) -> float:
        full = candidate.full_seconds or self._full_seconds(tried) or 0.0
        return (0.5**rung - candidate.saved) * full + (candidate.overhead or _usual_overhead(tried))

    def _most_promising(self, tried: Sequence[Candidate], seconds_left: float) -> Work | None:
        candidates = [*tried, *self._new_candidates(tried)]
        forecast = self._forecast(candidates)
        for limit in self._speed_limits(tried):
            hopeful = self._hopeful(candidates, forecast, limit)
            for rung in self._rungs_in_order(tried, seconds_left):
                # The first score at a rung says nothing until another can be compared with it.
                is_first = not any(rung in (*each.scores, each.running_to) for each in tried)
                seconds = seconds_left / 2 if is_first else seconds_left
                for index in hopeful:
                    each = candidates[index]
                    is_due = _is_free(each) and _is_short_of(each, rung)
                    wanted = is_due and self._seconds_to(each, rung, tried) <= seconds
                    if wanted and (index < len(tried) or self.is_possible(each.point)):
                        return Work(each, rung)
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
        if len(tried) >= self._max_trials():
            return []
        points = [each.point for each in tried]
        # For the sampler, a trial that got further is better, as it had to beat others on the way.
        order = sorted((each for each in tried if each.scores), key=_progress)
        history = [(each.point, float(rank)) for rank, each in enumerate(order)]
        return [Candidate(point) for point in new_points(self.settings, self.space, points, history)]

    def _full_seconds(self, candidates: Sequence[Candidate]) -> float | None:
        train = self.settings.train
        if not train.steps:
            return 60 * (train.minutes or 0)
        timed = [each.full_seconds for each in candidates if each.full_seconds]
        return median(timed) if timed else None

    def _total_seconds(self) -> float:
        return 60 * (self.settings.search.total_minutes or 0)

    def _max_trials(self) -> float:
        return self.settings.search.max_trials or math.inf

    def _workers(self, tried: Sequence[Candidate]) -> int:
        return max(self.settings.search.workers or 1, 1 + sum(each.running_to is not None for each in tried))

    def _timing_rung(self) -> int | None:
        """With a budget in steps, the first trial pauses here to show what a training costs."""
        steps = self.settings.train.steps
        return max(0, int(math.log2(steps / TIMING_STEPS))) if steps else None

    def _ladder(self, tried: Sequence[Candidate]) -> list[int]:
        """The rungs that share the time, the earliest first."""
        full = self._full_seconds(tried)
        if not full:
            return [self._timing_rung() or 0]
        trainings = self._workers(tried) * self._total_seconds() / full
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


def _progress(candidate: Candidate) -> tuple[int, float]:
    rung = min(candidate.scores)
    return -rung, candidate.scores[rung]


def _is_free(candidate: Candidate) -> bool:
    return not candidate.failed and candidate.running_to is None


def _is_short_of(candidate: Candidate, rung: int) -> bool:
    """One that was cut off on its way to a later rung may be past this one, without a score at it."""
    return rung < min(candidate.scores, default=math.inf) and candidate.saved < 0.5**rung / 0.9


def _is_eligible(candidate: Candidate, limit: float) -> bool:
    return not candidate.failed and (candidate.real_time_factor or 0.0) <= limit


def _usual_overhead(candidates: Sequence[Candidate]) -> float:
    return median([each.overhead for each in candidates if each.overhead] or [0.0])

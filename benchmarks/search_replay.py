"""Searches that are replayed against recorded curves, so that a trial costs a look-up and no training.

Every contender sees the same scores, pays the recorded seconds for its steps and for each score, and never
scores a point twice. Each returns its pick at each of the given budgets.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import optuna
from optuna.trial import TrialState
from record_curves import SETTINGS, point_of, read_table

from svs.search.candidate import Candidate
from svs.search.forecast import PRIOR, Prior
from svs.search.proposals import next_point
from svs.search.scheduler import Scheduler
from svs.search.space import Point, SearchSpace
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.settings.schema import StudySettings

optuna.logging.set_verbosity(optuna.logging.ERROR)

Key = tuple
Scored = tuple[Point, int]  # a point, and the rung at which it has just been scored


class Pause(NamedTuple):
    sdr: float  # the mean over the songs
    seconds: float  # of all steps so far
    scoring_seconds: float


@dataclass(frozen=True)
class Curves:
    """One seed's curves, with each point's final score as a mean over all seeds."""

    pauses: dict[Key, dict[int, Pause]]  # by rung
    finals: dict[Key, float]

    def __contains__(self, point: Point) -> bool:
        return key_of(point) in self.pauses

    def points(self) -> list[Point]:
        return [dict(zip(SETTINGS, key, strict=True)) for key in self.pauses]

    def at(self, point: Point, rung: int) -> Pause:
        return self.pauses[key_of(point)][rung]

    def regret(self, point: Point) -> float:
        return max(self.finals.values()) - self.finals[key_of(point)]

    @cached_property
    def first_rung(self) -> int:
        return max(next(iter(self.pauses.values())))

    @cached_property
    def full_seconds(self) -> float:
        """Of an average training."""
        return fmean(curve[0].seconds for curve in self.pauses.values())


def key_of(point: Point) -> Key:
    return tuple(point[name] for name in SETTINGS)


def read_curves(path: Path, keep: Callable[[Key], bool] = lambda key: True) -> list[Curves]:
    """Those of each seed that has all of the points to `keep`."""
    seeds: dict[str, dict[Key, dict[int, Pause]]] = {}
    for row in read_table(path):
        if keep(point_of(row)):
            pause = Pause(mean_sdr(row), float(row["seconds"]), float(row["scoring_seconds"]))
            seeds.setdefault(row["seed"], {}).setdefault(point_of(row), {})[int(row["rung"])] = pause
    keys = next(iter(seeds.values()))
    whole = [pauses for pauses in seeds.values() if pauses.keys() == keys.keys()]
    finals = {key: fmean(pauses[key][0].sdr for pauses in whole) for key in keys}
    return [Curves(pauses, finals) for pauses in whole]


def mean_sdr(row: dict[str, str]) -> float:
    return fmean(map(float, row["sdr"].split()))


def settings_for(table: Curves, run: int, seconds: float | None = None) -> StudySettings:
    """Each run takes another point as the user's own, so that no contender gains from a good default."""
    points = table.points()
    space = {name: sorted({point[name] for point in points}) for name in SETTINGS}
    budget = {"train.steps": None, "train.minutes": table.full_seconds / 60}
    search = {"search.space": space, "search.total_minutes": seconds and seconds / 60}
    return with_overrides(Settings(), points[run % len(points)] | budget | search | {"seed": run}).study


def run_timed(table: Curves, run: int, seconds: float, prior: Prior = PRIOR) -> tuple[Point, list[Candidate]]:
    """The product's scheduler. Returns its pick, and the trials."""
    settings = settings_for(table, run, seconds)
    scheduler = Scheduler(settings, SearchSpace.read(settings), table.__contains__, prior=prior)
    tried: list[Candidate] = []
    while work := scheduler.next_work(tried, seconds):
        trial = work.candidate
        rung = min(work.rung, table.first_rung)  # nothing earlier is recorded
        pause = table.at(trial.point, rung)
        before = table.at(trial.point, min(trial.scores)).seconds if trial.scores else 0.0
        seconds -= pause.seconds - before + pause.scoring_seconds
        if seconds < 0 and tried:
            break
        trial.overhead = pause.scoring_seconds
        trial.full_seconds = pause.seconds * 2**rung
        trial.saved = 0.5**rung
        trial.scores[rung] = pause.sdr
        if not any(trial is each for each in tried):
            tried.append(trial)
    return scheduler.standings(tried)[0].candidate.point, tried


def timed(table: Curves, run: int, budgets: Sequence[float], prior: Prior = PRIOR) -> list[Point]:
    return [run_timed(table, run, seconds, prior)[0] for seconds in budgets]


def picks(table: Curves, scored: Iterator[Scored], budgets: Sequence[float]) -> list[Point]:
    """At each budget, the best of the trials that have come furthest. The first trial, before any score."""
    spent = 0.0
    trained: dict[Key, float] = {}
    history = []
    for point, rung in scored:
        pause = table.at(point, rung)
        spent += pause.seconds - trained.get(key_of(point), 0) + pause.scoring_seconds
        if spent > max(budgets) and history:
            break
        trained[key_of(point)] = pause.seconds
        history.append((spent if history else 0, (-rung, pause.sdr), point))
    return [max((h for h in history if h[0] <= limit), key=lambda h: h[1])[2] for limit in budgets]


def at_random(table: Curves, run: int, budgets: Sequence[float], rung: int) -> list[Point]:
    points = table.points()
    order = np.random.default_rng(run).permutation(len(points))
    return picks(table, ((points[index], rung) for index in order), budgets)


def fixed(table: Curves, run: int, budgets: Sequence[float], rung: int) -> list[Point]:
    """The product's fixed search, with the median rule at half of a trial."""
    settings = settings_for(table, run)
    space = SearchSpace.read(settings)
    pruner = optuna.pruners.MedianPruner(settings.search.startup_trials)
    study = optuna.create_study(direction="maximize", pruner=pruner)

    def ask() -> optuna.Trial | None:
        is_used_up = len(study.get_trials(deepcopy=False)) == len(table.pauses)
        point = None if is_used_up else next_point(settings, space, study, table.__contains__)
        if point is None:
            return None
        study.enqueue_trial(point, {"params": point})
        trial = study.ask()
        space.suggest(trial)
        return trial

    return picks(table, _with_pruning(table, study, ask, [rung + 1, rung]), budgets)


def tpe_hyperband(table: Curves, run: int, budgets: Sequence[float], rung: int) -> list[Point]:
    """Optuna's TPE and Hyperband, over the three rungs that end at `rung`. A repeated point is free."""
    space = SearchSpace.read(settings_for(table, run))
    samplers = [optuna.samplers.TPESampler(seed=run), optuna.samplers.RandomSampler(run)]
    pruner = optuna.pruners.HyperbandPruner(_resource(table, rung + 2), _resource(table, rung), 2)
    study = optuna.create_study(direction="maximize", pruner=pruner, study_name=str(run))
    tried = []

    def ask() -> optuna.Trial | None:
        is_used_up = len(tried) == len(table.pauses)
        for sampler in () if is_used_up else chain(repeat(samplers[0], 8), repeat(samplers[1])):
            study.sampler = sampler
            trial = study.ask()
            point = space.suggest(trial)
            if point in table and point not in tried:
                tried.append(point)
                return trial
            study.tell(trial, state=TrialState.FAIL)
        return None

    return picks(table, _with_pruning(table, study, ask, [rung + 2, rung + 1, rung]), budgets)


def _resource(table: Curves, rung: int) -> int:
    return 2 ** (table.first_rung - rung)


def _with_pruning(
    table: Curves, study: optuna.Study, ask: Callable[[], optuna.Trial | None], rungs: list[int]
) -> Iterator[Scored]:
    while trial := ask():
        for rung in rungs:
            yield trial.params, rung
            sdr = table.at(trial.params, rung).sdr
            trial.report(sdr, _resource(table, rung))
            if rung != rungs[-1] and trial.should_prune():
                study.tell(trial, state=TrialState.PRUNED)
                break
        else:
            study.tell(trial, sdr)

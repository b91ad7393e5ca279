"""Searches that are replayed against `curves.csv`, so that a trial costs a look-up and no training.

Every contender pays the recorded seconds for its steps and for each score, and never scores a point twice.
Each returns its pick at each of the given budgets.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, repeat
from math import log2

import numpy as np
import optuna
from optuna.trial import TrialState
from record_curves import FULL_SECONDS, SPACE, half, read_table

from svs.search.proposals import next_point
from svs.search.scheduler import Candidate, Scheduler
from svs.search.space import Point, SearchSpace
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.settings.schema import StudySettings

FIRST_RUNG = 5
optuna.logging.set_verbosity(optuna.logging.ERROR)

Key = tuple
Scored = tuple[Point, int]  # a point, and the rung at which it has just been scored


@dataclass(frozen=True)
class Curves:
    """For each point of the space that is in this part, the SDR and the scoring's seconds at each rung."""

    rows: dict[Key, dict[int, tuple[float, float]]]

    def __contains__(self, point: Point) -> bool:
        return key_of(point) in self.rows

    def points(self) -> list[Point]:
        return [dict(zip(SPACE, key, strict=True)) for key in self.rows]

    def sdr(self, point: Point, rung: int) -> float:
        return self.rows[key_of(point)][rung][0]

    def scoring_seconds(self, point: Point, rung: int) -> float:
        return self.rows[key_of(point)][rung][1]

    def regret(self, point: Point) -> float:
        return max(curve[0][0] for curve in self.rows.values()) - self.sdr(point, 0)


def key_of(point: Point) -> Key:
    return tuple(point[name] for name in SPACE)


@cache
def curves(part: str | None, songs: str = "all", seed: int = 0) -> Curves:
    rows: dict[Key, dict[int, tuple[float, float]]] = {}
    for row in read_table():
        key = tuple(type(choices[0])(row[name]) for name, choices in SPACE.items())
        if (row["songs"], int(row["seed"])) == (songs, seed) and part in (None, half(key)):
            rung = round(log2(FULL_SECONDS / float(row["seconds"])))
            rows.setdefault(key, {})[rung] = float(row["sdr"]), float(row["scoring_seconds"])
    return Curves(rows)


def settings_for(table: Curves, seed: int, seconds: float | None = None) -> StudySettings:
    """The user's own values are drawn by the seed, so that no contender gains from a good default."""
    own = table.points()[np.random.default_rng(seed).integers(len(table.rows))]
    budget = {"train.steps": None, "train.minutes": FULL_SECONDS / 60}
    search = {"search.space": SPACE, "search.total_minutes": seconds and seconds / 60}
    return with_overrides(Settings(), own | budget | search | {"seed": seed}).study


def run_timed(
    table: Curves, seed: int, seconds: float, earlier: Sequence[list[Candidate]] = ()
) -> tuple[Point, list[Candidate]]:
    """The product's scheduler. Returns its pick, and the trials."""
    settings, tried = settings_for(table, seed, seconds), []
    scheduler = Scheduler(settings, SearchSpace.of(settings), table.__contains__, earlier)
    last_rung = min(next(iter(table.rows.values())))
    while (work := scheduler.next_work(tried, seconds)) and work.rung >= last_rung:
        trial, rung = work.candidate, min(work.rung, FIRST_RUNG)  # nothing earlier is recorded
        trial.overhead, trial.full_seconds = table.scoring_seconds(trial.point, rung), FULL_SECONDS
        seconds -= (0.5**rung - trial.saved) * FULL_SECONDS + trial.overhead
        if seconds < 0 and tried:
            break
        trial.saved, trial.scores[rung] = 0.5**rung, table.sdr(trial.point, rung)
        if not any(trial is each for each in tried):
            tried.append(trial)
    return scheduler.standings(tried)[0].candidate.point, tried


def timed(table: Curves, seed: int, budgets: Sequence[float]) -> list[Point]:
    return [run_timed(table, seed, seconds)[0] for seconds in budgets]


def warm_started(table: Curves, seed: int, budgets: Sequence[float], earlier_seconds: float) -> list[Point]:
    """After a study on a third of the training songs, with another seed."""
    _, earlier = run_timed(curves("report", "third", 2), 1000 + seed, earlier_seconds)
    return [run_timed(table, seed, seconds, [earlier])[0] for seconds in budgets]


def picks(table: Curves, scored: Iterator[Scored], budgets: Sequence[float]) -> list[Point]:
    """At each budget, the best of the trials that have come furthest. The first trial, before any score."""
    spent, reached, history = 0.0, {}, []
    for point, rung in scored:
        spent += (0.5**rung - reached.get(key_of(point), 0)) * FULL_SECONDS
        spent += table.scoring_seconds(point, rung)
        if spent > max(budgets) and history:
            break
        reached[key_of(point)] = 0.5**rung
        history.append((spent if history else 0, (-rung, table.sdr(point, rung)), point))
    return [max((h for h in history if h[0] <= limit), key=lambda h: h[1])[2] for limit in budgets]


def at_random(table: Curves, seed: int, budgets: Sequence[float], rung: int) -> list[Point]:
    points = table.points()
    order = np.random.default_rng(seed).permutation(len(points))
    return picks(table, ((points[index], rung) for index in order), budgets)


def released(table: Curves, seed: int, budgets: Sequence[float], rung: int) -> list[Point]:
    """The product's fixed search, which is format 1's: TPE, and the median rule at half of a trial."""
    settings = settings_for(table, seed)
    space, pruner = SearchSpace.of(settings), optuna.pruners.MedianPruner(settings.search.startup_trials)
    study = optuna.create_study(direction="maximize", pruner=pruner)

    def ask() -> optuna.Trial | None:
        if point := next_point(settings, space, study, table.__contains__):
            study.enqueue_trial(point, {"params": point})
            space.suggest(trial := study.ask())
            return trial
        return None

    return picks(table, _with_pruning(table, study, ask, [rung + 1, rung]), budgets)


def tpe_hyperband(
    table: Curves, seed: int, budgets: Sequence[float], first: int, rung: int, factor: int
) -> list[Point]:
    """Optuna's TPE and Hyperband, from rung `first` to `rung`. A repeated point is drawn again, for free."""
    space, tried = SearchSpace.of(settings_for(table, seed)), []
    tpe, random = optuna.samplers.TPESampler(seed=seed), optuna.samplers.RandomSampler(seed)
    pruner = optuna.pruners.HyperbandPruner(_resource(first), _resource(rung), factor)
    study = optuna.create_study(direction="maximize", pruner=pruner, study_name=str(seed))

    def ask() -> optuna.Trial | None:
        for sampler in chain(repeat(tpe, 8), repeat(random)) if len(tried) < len(table.rows) else ():
            study.sampler = sampler
            point = space.suggest(trial := study.ask())
            if point in table and point not in tried:
                tried.append(point)
                return trial
            study.tell(trial, state=TrialState.FAIL)
        return None

    # With a factor of 4, only every second rung decides anything, so the others are not paid for.
    rungs = [*range(first, rung, -int(log2(factor))), rung]
    return picks(table, _with_pruning(table, study, ask, rungs), budgets)


def _resource(rung: int) -> int:
    return 2 ** (FIRST_RUNG - rung)


def _with_pruning(
    table: Curves, study: optuna.Study, ask: Callable[[], optuna.Trial | None], rungs: list[int]
) -> Iterator[Scored]:
    while trial := ask():
        for rung in rungs:
            yield trial.params, rung
            trial.report(sdr := table.sdr(trial.params, rung), _resource(rung))
            if rung != rungs[-1] and trial.should_prune():
                study.tell(trial, state=TrialState.PRUNED)
                break
        else:
            study.tell(trial, sdr)

"""How long a run will take, by the workspace's earlier runs, or else by its plan."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import median
from typing import Any

from svs.runs.records import RunRecord
from svs.settings import Settings
from svs.settings.layers import flatten
from svs.settings.schema import Backend, Budget
from svs.steps.fit_check import planned_step_seconds

NEWEST = 5  # of the runs that are alike; older ones may be of another machine
# What the time of a training step depends on, beside the data.
STEP_SETTINGS = (
    *("model.", "stems", "device", "train.init", "train.batch_size", "train.precision"),
    *("distributed.nodes", "distributed.gpus", "distributed.processes"),
)


@dataclass(frozen=True)
class Estimate:
    seconds: float
    runs: int  # that it rests on; none for the plan's, which leaves out preparing and scoring


def estimate_run(settings: Settings, backend: Backend, earlier: Iterable[RunRecord]) -> Estimate | None:
    """The time that it takes if it reuses nothing. `earlier` has the newest run first.

    Only runs on the same data and backend count. A budget in steps also needs a run of the same model, or
    else hardware that is known. It is None without either.
    """
    alike = [
        run
        for run in earlier
        if run.is_complete
        and (run.backend, run.settings["data"]["source"]) == (backend, settings.data.source)
    ]
    own = _step_settings(settings.model_dump())
    same_model = [run for run in alike if _step_settings(run.settings).items() <= own.items()]
    runs = (same_model or alike)[:NEWEST]
    step_seconds = median(map(_step_seconds, runs)) if same_model else math.inf
    seconds = _total_seconds(settings, step_seconds)
    if seconds < math.inf:
        return Estimate(seconds + median([_other_seconds(run) for run in runs] or [0]), len(runs))
    planned = planned_step_seconds(settings, backend)
    return Estimate(_total_seconds(settings, planned), 0) if planned else None


def _total_seconds(settings: Settings, step_seconds: float) -> float:
    return _search_seconds(settings, step_seconds) + _budget_seconds(settings.train, step_seconds)


def _step_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {path: value for path, value in flatten(settings) if path.startswith(STEP_SETTINGS)}


def _step_seconds(run: RunRecord) -> float:
    trained = run.result("train")
    return trained["seconds"] / max(trained["steps"], 1)


def _other_seconds(run: RunRecord) -> float:
    """All but its search and its training: preparing, scoring, registering, and starting each step."""
    return max(run.seconds - run.steps["search"].seconds - run.steps["train"].seconds, 0)


def _budget_seconds(budget: Budget, step_seconds: float) -> float:
    return min(60 * (budget.minutes or math.inf), step_seconds * (budget.steps or math.inf))


def _search_seconds(settings: Settings, step_seconds: float) -> float:
    if not settings.searches:
        return 0
    search = settings.search
    if search.total_minutes:
        return 60 * search.total_minutes
    return search.trials * _budget_seconds(search, step_seconds)

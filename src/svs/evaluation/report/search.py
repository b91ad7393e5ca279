"""What the report, the terminal and the dashboard show of a search, in the same words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from svs.evaluation.report.charts import Chart, Point, Series, chart
from svs.models.provenance import Coverage, SearchResult, Trial, has_values
from svs.settings.words import describe_params, name_of, text

BLOCK_AND_DEPTH = ("model.block", "model.depth")


@dataclass(frozen=True)
class Cell:
    trial: Trial | None  # the best of those with its values
    label: str | None  # in place of a score
    heat: float = 0.0  # 0 for the worst complete trial, 1 for the best; in a timed search, by its chance


@dataclass(frozen=True)
class Grid:
    names: list[str]  # of its one or two settings
    columns: list[str]
    rows: list[tuple[str, list[Cell]]]


def grid_of(trials: Sequence[Trial], coverage: Coverage | None) -> Grid | None:
    """Every cell, tried or not. An earlier release's result has only the blocks and depths that it tried."""
    coverage = coverage or _tried_blocks_and_depths(trials)
    if coverage is None:
        return None
    rows, *columns = ([{path: value} for value in values] for path, values in coverage.axes.items())
    names = [name_of(path) for path in coverage.axes]
    across = columns[0] if columns else [{}]
    return Grid(
        names,
        [describe_params(column) or "SDR" for column in across],
        [(text(*row.values()), [_cell(row | column, trials, coverage) for column in across]) for row in rows],
    )


def _tried_blocks_and_depths(trials: Sequence[Trial]) -> Coverage | None:
    having = [trial.params for trial in trials if trial.params.keys() >= set(BLOCK_AND_DEPTH)]
    if not having:
        return None
    axes = {}
    for path in BLOCK_AND_DEPTH:
        distinct = {text(params[path]): params[path] for params in having}
        axes[path] = [distinct[name] for name in sorted(distinct, key=lambda name: (len(name), name))]
    return Coverage(axes=axes)


def _cell(values: dict[str, Any], trials: Sequence[Trial], coverage: Coverage) -> Cell:
    trial = max((each for each in trials if has_values(each.params, values)), key=_rank, default=None)
    if trial is None:
        return Cell(None, "impossible" if values in coverage.impossible else "untried")
    if trial.curve and trial.state != "failed":
        return Cell(trial, None, (trial.chance or 0) ** 0.5)
    if trial.state != "complete":
        is_cut_off = trial.valid_sdr is None and trial.state in ("pruned", "paused")
        return Cell(trial, "untried" if is_cut_off else trial.state)
    scores = [each.valid_sdr or 0 for each in trials if each.state == "complete"]
    spread = max(scores) - min(scores)
    return Cell(trial, None, ((trial.valid_sdr or 0) - min(scores)) / spread if spread else 1)


def _rank(trial: Trial) -> tuple[float, bool, bool, float]:
    return trial.chance or 0, trial.state == "complete", trial.valid_sdr is not None, trial.valid_sdr or 0


def describe_coverage(trials: Sequence[Trial], coverage: Coverage | None) -> str:
    """How much of the grid is tried, and what the rest would take. Empty if there is no grid."""
    if coverage is None:
        return ""
    cells = len(coverage.cells())
    untried = len(coverage.untried(trials))
    what = f"{'pairs' if len(coverage.axes) > 1 else 'values'} of {' and '.join(map(name_of, coverage.axes))}"
    sentences = [f"Tried: {cells - untried} of the {cells} {what}."]
    if untried and coverage.minutes_to_fill:
        minutes = "minute" if coverage.minutes_to_fill == 1 else "minutes"
        sentences.append(f"The other {untried} would take about {coverage.minutes_to_fill:g} more {minutes}.")
    if coverage.varies_more:
        sentences.append("Other settings vary too, so a tried one may not have shown its best.")
    return " ".join(sentences)


def describe_lead(search: SearchResult) -> str:
    """How far the winner can be trusted."""
    best = next(trial for trial in search.trials if trial.number == search.best_trial)
    scored = [trial for trial in search.trials if trial.valid_sdr is not None]
    if len(scored) < 2:
        return "No other trial has a score, so nothing was compared."
    if not best.curve:
        return ""
    lead = f"Its chance of ending best of these {len(scored)} is {percent(best.chance)}."
    share, sdr = best.curve[-1]
    higher = [t for t in scored if any(at == share and score > sdr for at, score in t.curve)]
    if higher:
        return (
            f"{lead} Trial {higher[0].number} scored higher at that point, but the choice also weighs the "
            "other scores, those of similar trials, and any limit on speed."
        )
    further = [t for t in scored if t.curve and t.curve[-1][0] > share and t.curve[-1][1] > sdr]
    if further:
        return f"{lead} Trial {further[0].number} has a higher score, but only after more training."
    return lead


def percent(chance: float | None) -> str:
    """A forecast is never certain."""
    if chance is None:
        return "–"
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def outcome(trial: Trial) -> str:
    """A timed search's trial has finished if it had the full training, whatever Optuna calls it."""
    if trial.state in ("failed", "running"):
        return trial.state
    if not trial.curve:
        return {"complete": "finished", "pruned": "stopped"}.get(trial.state, trial.state)
    if trial.curve[-1][0] == 1:
        return "finished"
    return "paused" if trial.state == "paused" else "stopped"


def trained(curve: list[list[float]]) -> str:
    """How much of the full training a timed search's trial has had."""
    return f"{100 * curve[-1][0]:.3g}%" if curve else "–"


def history(search: SearchResult) -> Chart | None:
    if any(trial.curve for trial in search.trials):
        return _rungs(search)

    def series(state: str) -> list[Point]:
        return [_point(t.number, t) for t in search.trials if t.state == state and t.valid_sdr is not None]

    complete = Series("finished", "model", series("complete"))
    pruned = Series("stopped", "floor", series("pruned"))
    return chart("Validation SDR of each trial, dB", "trial", pruned, complete)


def _rungs(search: SearchResult) -> Chart | None:
    def points(is_winner: bool) -> list[Point]:
        trials = [trial for trial in search.trials if (trial.number == search.best_trial) == is_winner]
        return [Point(100 * share, sdr, _label(trial)) for trial in trials for share, sdr in trial.curve]

    others = Series("other trials", "floor", points(False))
    winner = Series("winner", "model", points(True), line=True)
    return chart(
        "Validation SDR along the way, dB", "share of the full training, %", others, winner, whole_x=False
    )


def pareto(search: SearchResult) -> Chart | None:
    if not search.pareto_front:
        return None
    timed = sorted((t.real_time_factor, t.number, t) for t in _complete(search) if t.real_time_factor)
    front = [_point(cost, trial) for cost, number, trial in timed if number in search.pareto_front]
    others = [_point(cost, trial) for cost, number, trial in timed if number not in search.pareto_front]
    return chart(
        "Validation SDR against separation time, dB",
        "seconds of work for a second of audio",
        Series("other trials", "floor", others),
        Series("Pareto front", "model", front, line=True),
        whole_x=False,
    )


def _complete(search: SearchResult) -> list[Trial]:
    return [trial for trial in search.trials if trial.state == "complete" and trial.valid_sdr is not None]


def _point(x: float, trial: Trial) -> Point:
    return Point(x, trial.valid_sdr or 0, _label(trial))


def _label(trial: Trial) -> str:
    return f"Trial {trial.number}: {', '.join(map(text, trial.params.values()))}"

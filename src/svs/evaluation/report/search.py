"""What the report shows of the search that chose the model."""

from dataclasses import dataclass
from typing import Any

from svs.evaluation.report.charts import Chart, Point, Series, chart
from svs.models.provenance import SearchResult, Trial

ROWS = "model.block"
COLUMNS = "model.depth"


@dataclass(frozen=True)
class Cell:
    trial: Trial  # the best of those with this block and depth
    heat: float  # 0 for the worst complete trial, 1 for the best; in a timed search, by its chance


@dataclass(frozen=True)
class Grid:
    depths: list[str]
    blocks: dict[str, dict[str, Cell]]


def block_grid(search: SearchResult) -> Grid | None:
    """Block type × depth, where the search varied both."""
    trials = [trial for trial in search.trials if {ROWS, COLUMNS} <= trial.params.keys()]
    if not trials:
        return None
    scores = [trial.valid_sdr or 0 for trial in _complete(search)] or [0]
    low = min(scores)
    spread = max(scores) - min(scores)
    blocks: dict[str, dict[str, Cell]] = {}
    for trial in sorted(trials, key=_rank):
        heat = ((trial.valid_sdr or 0) - low) / spread if spread else 1
        heat = (trial.chance or 0) ** 0.5 if trial.curve else heat * (trial.state == "complete")
        blocks.setdefault(text(trial.params[ROWS]), {})[text(trial.params[COLUMNS])] = Cell(trial, heat)
    depths = sorted({depth for row in blocks.values() for depth in row}, key=lambda name: (len(name), name))
    return Grid(depths, dict(sorted(blocks.items())))


def _rank(trial: Trial) -> tuple[bool, float, bool, float]:
    return trial.state == "complete", trial.chance or 0, trial.valid_sdr is not None, trial.valid_sdr or 0


def trained(curve: list[list[float]]) -> str:
    """How much of the full training a timed search's trial has had."""
    return f"{100 * curve[-1][0]:.3g}%" if curve else "–"


def history(search: SearchResult) -> Chart | None:
    if any(trial.curve for trial in search.trials):
        return _rungs(search)

    def series(state: str) -> list[Point]:
        return [_point(t.number, t) for t in search.trials if t.state == state and t.valid_sdr is not None]

    complete = Series("complete", "model", series("complete"))
    pruned = Series("pruned", "floor", series("pruned"))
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


def text(value: Any) -> str:
    """A setting's value, short enough for a table."""
    if isinstance(value, list):
        return ", ".join(map(text, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _complete(search: SearchResult) -> list[Trial]:
    return [trial for trial in search.trials if trial.state == "complete" and trial.valid_sdr is not None]


def _point(x: float, trial: Trial) -> Point:
    return Point(x, trial.valid_sdr or 0, _label(trial))


def _label(trial: Trial) -> str:
    return f"Trial {trial.number}: {', '.join(map(text, trial.params.values()))}"

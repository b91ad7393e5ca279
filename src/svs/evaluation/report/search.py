"""What the report shows of the search that chose the model."""

from dataclasses import dataclass
from typing import Any

from svs.evaluation.report.charts import Chart, Point, Series, chart
from svs.models.provenance import SearchResult, Trial

ROWS, COLUMNS = "model.block", "model.depth"


@dataclass(frozen=True)
class Cell:
    trial: Trial  # the best of those with this block and depth
    heat: float  # 0 for the worst complete trial, 1 for the best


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
    low, spread = min(scores), max(scores) - min(scores)
    blocks: dict[str, dict[str, Cell]] = {}
    for trial in sorted(trials, key=lambda t: (t.state == "complete", t.valid_sdr is not None, t.valid_sdr)):
        heat = ((trial.valid_sdr or 0) - low) / spread if spread else 1
        row = blocks.setdefault(text(trial.params[ROWS]), {})
        row[text(trial.params[COLUMNS])] = Cell(trial, heat if trial.state == "complete" else 0)
    depths = sorted({depth for row in blocks.values() for depth in row}, key=lambda name: (len(name), name))
    return Grid(depths, dict(sorted(blocks.items())))


def history(search: SearchResult) -> Chart | None:
    def series(state: str) -> list[Point]:
        return [_point(t.number, t) for t in search.trials if t.state == state and t.valid_sdr is not None]

    complete, pruned = (
        Series("complete", "model", series("complete")),
        Series("pruned", "floor", series("pruned")),
    )
    return chart("Validation SDR of each trial, dB", "trial", pruned, complete)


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
    settings = ", ".join(map(text, trial.params.values()))
    return Point(x, trial.valid_sdr or 0, f"Trial {trial.number}: {settings}")

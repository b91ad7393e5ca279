"""The data of each chart. `static/charts.js` draws it with Plotly, in the theme's colours."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from svs.dashboard.rendering import headline
from svs.evaluation.report.page import FILTERS
from svs.models.provenance import Trial
from svs.registry.gate.decisions import Decision
from svs.registry.listing import Version
from svs.settings.words import describe_params

Chart = dict[str, Any]
Point = tuple[float | str, float, str]  # x, y, and the hover text
Curve = Sequence[Sequence[float]]  # of [step, value]

VALID_SDR = "validation SDR, dB"
score = FILTERS["score"]


def _series(name: str, colour: str, style: str, points: Iterable[Point]) -> Chart | None:
    # Plotly reads a few HTML tags in any text.
    rows = [(x, y, escape(hover_text, quote=False)) for x, y, hover_text in points]
    columns = dict(zip(("x", "y", "text"), zip(*rows, strict=True), strict=False))
    return {"name": escape(name, quote=False), "colour": colour, "style": style, **columns} if rows else None


def _chart(x: str, y: str, *series: Chart | None, scale: str = "whole") -> Chart | None:
    return {"x": x, "y": y, "scale": scale, "series": [*filter(None, series)]} if any(series) else None


def _point(x: float, trial: Trial) -> Point:
    hover_text = f"Trial {trial.number}: {score(trial.valid_sdr)} dB, {describe_params(trial.params)}"
    return x, trial.valid_sdr or 0.0, hover_text


def _scored(trials: Iterable[Trial], state: str) -> list[Trial]:
    return [trial for trial in trials if trial.state == state and trial.valid_sdr is not None]


def _running_best(points: Iterable[Point]) -> list[Point]:
    """The points that are higher than all earlier ones."""
    records: list[Point] = []
    for point in points:
        if not records or point[1] > records[-1][1]:
            records.append(point)
    return records


def progress(trials: Sequence[Trial]) -> Chart | None:
    complete = [_point(trial.number, trial) for trial in _scored(trials, "complete")]
    best = _running_best(complete)
    return _chart(
        "trial",
        VALID_SDR,
        _series("stopped", "floor", "dots", (_point(t.number, t) for t in _scored(trials, "pruned"))),
        _series("finished", "model", "dots", complete),
        _series("best so far", "ceiling", "level", best and [*best, (trials[-1].number, *best[-1][1:])]),
    )


def pareto(trials: Sequence[Trial]) -> Chart | None:
    timed = [_point(t.real_time_factor, t) for t in _scored(trials, "complete") if t.real_time_factor]
    front = _running_best(sorted(timed, key=lambda point: (point[0], -point[1])))
    return _chart(
        "seconds of work for a second of audio",
        VALID_SDR,
        _series("other trials", "floor", "dots", (point for point in timed if point not in front)),
        _series("Pareto front", "model", "steps", front),
        scale="log",
    )


def curves(title: str, named: Mapping[str, Curve]) -> Chart | None:
    colours = ("model", "ceiling", "amber", "rose", "sky", "floor")
    series = [
        _series(name, colour, "line", ((x, y, f"{name}, step {x:.0f}: {y:.3g}") for x, y in curve))
        for (name, curve), colour in zip(named.items(), colours, strict=False)
    ]
    return _chart("step", title, *series)


def rungs(trials: Sequence[tuple[int, str, Mapping[str, Any], Curve]]) -> Chart | None:
    """The number, state, settings and curve of each of a timed search's trials, the leader first."""
    lines: dict[str, list[Any]] = {"out of the search": [], "still in the search": [], "expected to win": []}
    for place, (number, state, params, curve) in enumerate(trials):
        name = list(lines)[2 if place == 0 else state in ("running", "paused")]
        label = f"Trial {number}: {describe_params(params)}"
        lines[name] += [(100 * share, sdr, f"{label}, {score(sdr)} dB") for share, sdr in curve]
        lines[name].append((None, None, ""))  # a gap ends the line
    colours = ("floor", "sky", "model")
    series = (
        _series(name, colour, "paths", lines[name]) for name, colour in zip(lines, colours, strict=True)
    )
    return _chart("share of the full training, %", VALID_SDR, *series, scale="log")


def champions(decisions: Sequence[Decision], versions: Mapping[int, Version]) -> Chart | None:
    """Each champion's score, from the time of its promotion."""
    points: list[Point] = []
    for decision in decisions:
        version = versions.get(decision.champion or 0) if decision.outcome == "promoted" else None
        if version and version.scores and (sdr := headline(version)) is not None:
            data = f"{version.scores.split} songs of {(version.scores.data_version or '')[:8]}"
            points.append((decision.time, sdr, f"Version {version.version}: {score(sdr)} dB on the {data}"))
    return _chart("", "SDR, dB", _series("champion", "model", "steps", points), scale="date")

"""Putting the report together. The templates escape everything, so a user's text stays text."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from svs.data.stems import primary_stem
from svs.evaluation.examples import LOWEST_HZ, Example
from svs.evaluation.metrics.chosen import ChosenMetric
from svs.evaluation.metrics.names import StemScores
from svs.evaluation.report import search
from svs.evaluation.report.charts import Axis, Chart, Point, Series, chart
from svs.evaluation.results import Evaluation
from svs.models.provenance import Curves, Provenance
from svs.settings.words import text


def ranking(evaluation: Evaluation, stem: str) -> list[int]:
    """The indices of the tracks that have an SDR for `stem`, best first."""
    scores = [(track.scores[stem]["SDR"], index) for index, track in enumerate(evaluation.per_track)]
    return [index for _, index in sorted((-score, index) for score, index in scores if score is not None)]


def choose_examples(evaluation: Evaluation, count: int) -> list[int]:
    """Tracks spread evenly from the best to the worst. A single one is the median."""
    ranked = ranking(evaluation, primary_stem(list(evaluation.scores)))
    count = min(count, len(ranked))
    places = [len(ranked) // 2] if count == 1 else np.linspace(0, len(ranked) - 1, count).round()
    return [ranked[int(place)] for place in places]


def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("svs.evaluation.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= FILTERS
    return environment


def write_report(
    path: Path,
    evaluation: Evaluation,
    examples: Mapping[int, Example],
    provenance: Provenance | None,
    licence: str | None,
    metrics: Sequence[ChosenMetric] = (),
) -> None:
    """`examples` are by the index of their track. `licence` is that of the audio in them."""
    stems = list(evaluation.scores)
    study = provenance.search if provenance else None
    template = templates().get_template("page.html")
    page = template.render(
        evaluation=evaluation,
        stems=stems,
        lead=primary_stem(stems),
        gauge=_gauge(evaluation),
        rankings={stem: ranking(evaluation, stem) for stem in stems},
        track_charts={stem: _track_chart(evaluation, stem) for stem in stems},
        examples=examples,
        provenance=provenance,
        licence=licence,
        metrics={metric.key: metric.explanation for metric in metrics},
        search=study,
        grid=study and search.grid_of(study.trials, study.coverage),
        search_lead=study and search.describe_lead(study),
        search_coverage=study and search.describe_coverage(study.trials, study.coverage),
        search_chart=study and (search.pareto(study) or search.history(study)),
        curves=_curves(provenance.curves) if provenance else [],
    )
    path.write_text(page, encoding="utf-8")


def _gauge(evaluation: Evaluation) -> Axis:
    """One scale for every stem's SDR, floor and ceiling."""
    tables = (evaluation.scores, evaluation.floor, evaluation.ceiling)
    return Axis.around([0, *(row["SDR"] or 0 for table in tables for row in table.values())])


def _track_chart(evaluation: Evaluation, stem: str) -> Chart | None:
    tracks = [evaluation.per_track[index] for index in ranking(evaluation, stem)]

    def points(tables: list[StemScores]) -> list[Point]:
        return [
            Point(rank, sdr, f"{track.name}: {_score(sdr)} dB")
            for rank, (track, table) in enumerate(zip(tracks, tables, strict=True), 1)
            if (sdr := table[stem]["SDR"]) is not None
        ]

    if len(tracks) < 2:
        return None
    return chart(
        "SDR, dB",
        "tracks, best first",
        Series("floor", "floor", points([track.floor for track in tracks])),
        Series("ceiling", "ceiling", points([track.ceiling for track in tracks])),
        Series("estimate", "model", points([track.scores for track in tracks])),
    )


def _curves(curves: Curves) -> list[Chart]:
    def curve(title: str, pairs: list[list[float]]) -> Chart | None:
        points = [Point(step, value, f"Step {step:.0f}: {value:.3g}") for step, value in pairs]
        return chart(title, "step", Series(title, "model", points, line=True, dots=len(points) < 30))

    charts = curve("Training loss", curves.loss), curve("Validation SDR, dB", curves.valid_sdr)
    return [one for one in charts if one]


def _frequency_marks(top_hz: float) -> list[tuple[float, str]]:
    """Each label, with its distance from the top of a spectrogram in percent."""
    marks = {200: "200 Hz", 1000: "1 kHz", 5000: "5 kHz"}
    span = math.log(top_hz / LOWEST_HZ)
    return [
        (round(100 * math.log(top_hz / hz) / span, 1), label) for hz, label in marks.items() if hz < top_hz
    ]


def _score(value: float | None) -> str:
    return "–" if value is None else f"{value:z.2f}".replace("-", "−")


def _signed(value: float) -> str:
    return f"{value:+z.2f}".replace("-", "−")


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))


# The dashboard formats its numbers the same way.
FILTERS: dict[str, Callable[..., Any]] = {
    "score": _score,
    "signed": _signed,
    "clock": _clock,
    "text": text,
    "outcome": search.outcome,
    "percent": search.percent,
    "trained": search.trained,
    "marks": _frequency_marks,
}

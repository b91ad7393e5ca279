"""`svs models compare`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.table import Table
from typer import Argument, Option

from svs.cli.options import Assignments, Backend, Data, Json, Name, Params, Profile, settings_from
from svs.cli.output import emit, show_progress, synthetic_note, table
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.evaluation.compared_models import ModelComparison


def compare(
    models: Annotated[
        list[str],
        Argument(
            metavar="MODEL...",
            help="Folders, versions, aliases or published models. The first is the baseline.",
        ),
    ],
    data: Data = None,
    split: Annotated[str | None, Option(help="train, valid or test. By default: test.")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the scores and the report.")] = Path(
        "compared-models"
    ),
    engine: Annotated[str | None, Option(help="museval, or fast for the same scores sooner.")] = None,
    backend: Backend = None,
    name: Name = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Score existing models on the same songs, and write a report with examples to hear."""
    from svs.evaluation.results import REPORT
    from svs.steps.compare_models import compare_models, open_entrants
    from svs.steps.prepare import prepare

    flags = {
        "data.source": data,
        "evaluate.split": split,
        "evaluate.engine": engine,
        "separate.backend": backend,
        "name": name,
    }
    settings = settings_from(params, profile, assignments, flags, training=False)
    workspace = Workspace.current()
    out = out.resolve()
    with show_progress("prepare"):
        entrants = open_entrants(workspace, settings, models, out)
        version = prepare(workspace, settings, models).version
    with show_progress("compare"):
        found = compare_models(workspace, settings, entrants, version, out)

    tracks = f"{len(found.songs)} {found.split} track{'s' * (len(found.songs) != 1)}"
    groups = (
        "" if found.groups == len(found.songs) else f" in {found.groups} group{'s' * (found.groups != 1)}"
    )
    emit(
        as_json,
        {**found.model_dump(), "report": out / REPORT},
        found.summary,
        "",
        f"Scores of {tracks}{groups}{synthetic_note(found.synthetic)}:",
        _table(found),
        "The gain is in dB of SDR over a stem's first model. The report has every score and every pair.",
        f"Report: {out / REPORT}",
    )


def _table(comparison: "ModelComparison") -> Table:
    from svs.evaluation.metrics.names import SI_SNR

    metrics = [key for key in comparison.metrics if key != SI_SNR]
    headings = ["", "SDR", "Gain", f"{comparison.confidence:.0%} interval", *metrics]
    shown = table(headings, _rows(comparison, metrics))
    for column in shown.columns[1:]:
        column.justify = "right"
        column.no_wrap = True  # a long name folds, and never a number
    return shown


def _rows(comparison: "ModelComparison", metrics: list[str]) -> Iterator[list[object]]:
    for stem in comparison.stems:
        yield [stem, "", "", "", *[""] * len(metrics)]
        models = comparison.models_of(stem)
        for model in models:
            difference = comparison.difference(model.name, models[0].name, stem, "SDR")
            gain = None
            interval = None
            if difference:
                gain = f"{difference.mean:+z.2f}"
            if difference and difference.low is not None:
                interval = f"{difference.low:+z.2f} to {difference.high:+z.2f}"
            scores = model.scores[stem]
            yield [f"  {model.name}", scores["SDR"], gain, interval, *(scores[key] for key in metrics)]

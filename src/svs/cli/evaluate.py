"""`svs evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from svs import actions
from svs.cli.options import Assignments, Backend, Data, Json, Name, Params, Profile, caller
from svs.cli.output import emit, synthetic_note, table
from svs.processes import tune_gc


def evaluate(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the scores and the report.")],
    data: Data = None,
    model: Annotated[
        str | None, Option("--model", metavar="MODEL", help="A model folder, a version number or an alias.")
    ] = None,
    estimates: Annotated[
        Path | None, Option(metavar="DIR", help="Score these instead: a folder a track, a WAV file a stem.")
    ] = None,
    split: Annotated[str | None, Option(help="train, valid or test. By default: test.")] = None,
    engine: Annotated[str | None, Option(help="museval, or fast for the same scores sooner.")] = None,
    backend: Backend = None,
    name: Name = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Score a model, or stems separated elsewhere, and write a report."""
    tune_gc()
    found = actions.evaluate(
        caller(params, profile, assignments),
        out=out,
        data=data,
        model=model,
        estimates=estimates,
        split=split,
        engine=engine,
        backend=backend,
        name=name,
    )

    lines = [(metric, found.scores, metric) for metric in next(iter(found.scores.values()))]
    lines[1:1] = [("  floor", found.floor, "SDR"), ("  ceiling", found.ceiling, "SDR")]
    rows = [[label, *(scores[stem][metric] for stem in found.scores)] for label, scores, metric in lines]
    tracks = f"{found.tracks} {found.split} track{'s' * (found.tracks != 1)}"
    emit(
        as_json,
        found,
        f"Scores of {tracks}{synthetic_note(found.synthetic)} (engine: {found.engine}):",
        table(["", *found.scores], rows),
        "The floor is the SDR of the mixture at its best volume, and the ceiling that of an ideal mask.",
        f"Report: {found.report}",
    )

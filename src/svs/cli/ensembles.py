"""`svs models ensemble` and `chain`."""

from typing import Annotated

from rich.table import Table
from typer import Argument, Option

from svs import actions
from svs.cli.models import Out
from svs.cli.options import Assignments, Json, Name, Params, caller
from svs.cli.output import emit, synthetic_note, table
from svs.errors import UserError
from svs.results import Chained, Ensembled, EnsembleFit

REFERENCE = "a model folder, a version, an alias or a published model."
NEGLIGIBLE_WEIGHT = 0.02


def ensemble(
    models: Annotated[list[str], Argument(metavar="MODEL...", help=f"Each is {REFERENCE}")],
    out: Out,
    data: Annotated[
        str | None,
        Option(
            metavar="SOURCE", help="Fit the weights on the validation songs of these stems or this version."
        ),
    ] = None,
    weights: Annotated[
        str | None,
        Option(metavar="W,W,...", help="One for each model, such as 2,1. By default they are equal."),
    ] = None,
    flips: Annotated[
        bool,
        Option("--flips", help="Also run each model with the channels swapped and the polarity inverted."),
    ] = False,
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Write a model that averages the stems of several."""
    made = actions.ensemble(
        caller(params, None, assignments),
        models=models,
        out=out,
        data=data,
        weights=None if weights is None else _numbers(weights),
        flips=flips,
        name=name,
    )
    fit_lines = _fit_lines(made, made.fit) if made.fit else []
    emit(as_json, made, _members_table(made), *fit_lines, *_last_lines(made))


def chain(
    first: Annotated[str, Argument(help=f"It separates the song. It is {REFERENCE}")],
    second: Annotated[str, Argument(help="It separates one stem of the first.")],
    out: Out,
    stem: Annotated[
        str | None,
        Option(help="The stem to hand on. By default: the vocals to a model of voices, or else the band."),
    ] = None,
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Write a model that feeds one model's stem to another, such as the vocals to a model of the lead."""
    made = actions.chain(
        caller(params, None, assignments), first=first, second=second, out=out, stem=stem, name=name
    )
    line = f"{second} takes {' and '.join(made.taken)} from the {made.stem} of {first}."
    emit(as_json, made, line, *_last_lines(made))


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise UserError(f"--weights: {text!r} is not a list of numbers. Write them as 2,1.") from None


def _members_table(made: Ensembled) -> Table:
    headings = ["Model", *(f"Weight in {stem}" for stem in made.members[0].weights)]
    rows = [[each.model, *(f"{weight:.3f}" for weight in each.weights.values())] for each in made.members]
    if made.fit is None:
        return table(headings, rows)
    scored = [[*row, sdr] for row, sdr in zip(rows, made.fit.member_sdr, strict=True)]
    return table([*headings, f"SDR{synthetic_note(made.fit.synthetic)}"], scored)


def _fit_lines(made: Ensembled, fit: EnsembleFit) -> list[str]:
    own = fit.sdr or 0.0
    gain = round(own - max(sdr for sdr in fit.member_sdr if sdr is not None), 2) or 0.0  # never -0.0
    songs = f"{fit.tracks} {'synthetic ' * fit.synthetic}validation song{'s' * (fit.tracks > 1)}"
    scores = (
        f"On the {songs} that chose the weights, its {fit.stem} SDR is {own:.2f} dB: "
        f"{gain:+.2f} dB against the best member."
    )
    if gain <= 0:
        return [scores, "That member alone is as good, and faster."]
    idle = [each.model for each in made.members if max(each.weights.values()) < NEGLIGIBLE_WEIGHT]
    return [scores, *(f"{model} has almost no weight. Leave it out to save its time." for model in idle)]


def _last_lines(made: Ensembled | Chained) -> list[str]:
    licence = [f"Licence: {made.licence}"] if made.licence else []
    return [f"Stems: {', '.join(made.stems)}", *licence, f"Model: {made.model}"]

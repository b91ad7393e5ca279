"""`svs models ensemble` and `chain`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from svs.cli.models import Out, check_out
from svs.cli.options import Assignments, Json, Name, Params, settings_from
from svs.cli.output import emit, show_progress, synthetic_note, table
from svs.data.stems import primary_stem, separated_stems
from svs.errors import UserError
from svs.settings import Settings
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.models.combined import Ensemble, Model
    from svs.steps.ensemble import Fitting

REFERENCE = "a model folder, a version, an alias or a published model."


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
    from svs.models.combined import Ensemble, check_network_count
    from svs.models.ensembles.build import average, with_flips
    from svs.models.folder import save_model

    is_lone = len(models) == 1 and flips
    if data is not None and weights is not None:
        raise UserError("--data fits the weights that --weights gives. Leave one of them out.")
    if is_lone and (data, weights) != (None, None):
        raise UserError("One model has no weights to choose. Leave out --data and --weights.")
    check_network_count(len(models))
    given = None if weights is None else _numbers(weights)
    settings = settings_from(params, None, assignments, {"data.source": data, "name": name}, training=False)
    members = _open(models, out, settings.name)
    if flips:
        members = [with_flips(member) for member in members]
    made = members[0] if is_lone else average(members, given)
    fitting = None
    if data is not None and isinstance(made, Ensemble):
        fitting = _fit(settings, made, models)
        made = fitting.recorded(fitting.measured.fit(members))
    save_model(made, out)

    stems = made.signature.stems
    shares = made.config.weights if isinstance(made, Ensemble) else {stem: [1.0] for stem in stems}
    listed = [
        {
            "model": reference,
            "weights": {stem: shares[stem][place] for stem in stems},
            "valid_sdr": fitting.sdr(member) if fitting else None,
        }
        for place, (reference, member) in enumerate(zip(models, members, strict=True))
    ]
    result = _described(made, out) | {"members": listed, "valid_sdr": made.provenance.valid_sdr}
    lines = _fit_lines(fitting, made) if fitting else []
    emit(as_json, result, _members_table(listed, made, fitting), *lines, *_last_lines(result))


def chain(
    first: Annotated[str, Argument(help=f"It separates the song. It is {REFERENCE}")],
    second: Annotated[str, Argument(help="It separates one stem of the first.")],
    out: Out,
    stem: Annotated[
        str | None,
        Option(help="The stem to hand on. By default: the vocals to a model of voices, or else the band."),
    ] = None,
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Write a model that feeds one model's stem to another, such as the vocals to a model of the lead."""
    from svs.models.ensembles.chain import chain as chain_of
    from svs.models.folder import save_model

    song_model, stem_model = _open([first, second], out, name)
    made = chain_of(song_model, stem_model, stem)
    save_model(made, out)
    result = _described(made, out) | {"stem": made.config.stem}
    line = f"{second} takes {' and '.join(made.config.taken)} from the {made.config.stem} of {first}."
    emit(as_json, result, line, *_last_lines(result))


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise UserError(f"--weights: {text!r} is not a list of numbers. Write them as 2,1.") from None


def _open(references: list[str], out: Path, name: str | None) -> list["Model"]:
    from svs.registry.reference import open_model

    for reference in references:
        check_out(out, reference, "a combination that holds it")
    return [open_model(Workspace.current(), reference, name) for reference in references]


def _fit(settings: Settings, unfitted: "Ensemble", references: list[str]) -> "Fitting":
    from svs.data.versions.index import open_version
    from svs.steps.ensemble import Fitting
    from svs.steps.prepare import prepare

    workspace = Workspace.current()
    with show_progress("prepare"):
        corpus = open_version(workspace, prepare(workspace, settings, references).version)
    with show_progress("fit"):
        return Fitting(workspace, settings, corpus, unfitted, primary_stem(unfitted.signature.stems))


def _members_table(listed: list[dict[str, Any]], made: "Model", fitting: "Fitting | None") -> Any:
    headings = ["Model", *(f"Weight in {stem}" for stem in made.signature.stems)]
    rows = [[row["model"], *(f"{weight:.3f}" for weight in row["weights"].values())] for row in listed]
    if fitting is None:
        return table(headings, rows)
    scored = [[*row, member["valid_sdr"]] for row, member in zip(rows, listed, strict=True)]
    return table([*headings, f"SDR{synthetic_note(fitting.corpus.manifest.synthetic)}"], scored)


def _fit_lines(fitting: "Fitting", made: "Model") -> list[str]:
    own = made.provenance.valid_sdr or 0.0
    best = max(sdr for member in fitting.measured.models if (sdr := fitting.sdr(member)) is not None)
    count = len(fitting.songs)
    songs = f"{count} {'synthetic ' * fitting.corpus.manifest.synthetic}validation song{'s' * (count > 1)}"
    lines = [
        f"On the {songs} that chose the weights, its {fitting.stem} SDR is {own:.2f} dB: "
        f"{own - best:+.2f} dB against the best member."
    ]
    if own <= best:
        lines.append("That member alone is as good, and faster.")
    return lines


def _described(model: "Model", out: Path) -> dict[str, Any]:
    return {
        "model": out.resolve(),
        "stems": separated_stems(model.signature.stems),
        "licence": model.provenance.licence,
        "synthetic": model.provenance.synthetic,
    }


def _last_lines(result: dict[str, Any]) -> list[str]:
    licence = [f"Licence: {result['licence']}"] if result["licence"] else []
    return [f"Stems: {', '.join(result['stems'])}", *licence, f"Model: {result['model']}"]

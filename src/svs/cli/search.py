"""`svs search`."""

from typing import Annotated

from typer import Option

from svs.cli.options import Assignments, Data, Init, Json, Params, Profile, settings_from
from svs.cli.output import emit, show_progress, synthetic_note, table
from svs.errors import UserError
from svs.workspace import Workspace


def search(
    data: Data = None,
    init: Init = None,
    study: Annotated[str | None, Option(metavar="NAME", help="The study to make or go on with.")] = None,
    trials: Annotated[int | None, Option(help="How many trials the study should have in all.")] = None,
    workers: Annotated[int | None, Option(help="How many trials run at once.")] = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Search block type, depth and the rest of `search.space`. The same command resumes the study."""
    from svs.runs.outcome import describe_params
    from svs.steps.prepare import prepare
    from svs.steps.search import search as search_step

    flags = {
        "data.source": data,
        "train.init": init,
        "search.study": study,
        "search.trials": trials,
        "search.workers": workers,
    }
    settings = settings_from(params, profile, assignments, flags, searching=True)
    workspace = Workspace.current()
    with show_progress("prepare"):
        version = prepare(workspace, settings).version
    with show_progress("search"):
        result = search_step(workspace, settings, version)
    if result is None:
        raise UserError(
            "There is nothing to search. Give --trials and a search.space (with --init, of fine_tune)."
        )
    rows = [
        (
            t.number,
            describe_params(t.params),
            t.valid_sdr,
            "on the Pareto front" if on_front else t.reason or "",
        )
        for t in result.trials
        for on_front in [t.number in result.pareto_front]
    ]
    score = f"validation SDR {result.best_value:.2f} dB{synthetic_note(result.synthetic)}"
    emit(
        as_json,
        result,
        table(["Trial", "Settings", "Valid SDR", "Note"], rows),
        f"\nBest in the study {result.study}: {describe_params(result.best_params)}, with {score}.",
    )

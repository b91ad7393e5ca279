"""`svs data`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Typer

from svs.cli.options import Assignments, Json, Params, Profile, settings_from
from svs.cli.output import emit, working
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.data.versions import Summary

app = Typer(help="Prepare, check and list the stems to train on.", no_args_is_help=True)


@app.command()
def prepare(
    source: Annotated[str | None, Argument()] = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Decode a source once and store it as a data version."""
    from svs.steps.prepare import prepare as prepare_step

    settings = settings_from(params, profile, assignments, {"data.source": source})
    with working("prepare"):
        prepared = prepare_step(Workspace.current(), settings)
    emit(as_json, prepared, f"Data version {prepared.version}")

"""`svs separate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from svs.cli.options import Assignments, Json, Name, Params, settings_from
from svs.cli.output import emit, working
from svs.workspace import Workspace


def separate(
    songs: Annotated[list[Path], Argument(metavar="FILE...", help="Songs to separate.")],
    model: Annotated[str, Option("--model", metavar="MODEL", help="A folder, version or alias.")] = "champion",
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="Where to write.")] = Path("separated"),
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Split songs into stems."""
    from svs.steps.separate import separate as separate_step

    settings = settings_from(params, None, assignments, {"name": name})
    with working("separate"):
        done = separate_step(Workspace.current(), settings, model, songs, out.resolve())
    emit(as_json, done, *map(str, done.outputs))

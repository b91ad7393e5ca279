"""`svs serve`."""

from typing import Annotated

from typer import Option

from svs import actions
from svs.cli.options import Assignments, Backend, Name, Params, caller


def serve(
    model: Annotated[
        str | None,
        Option("--model", metavar="MODEL", help="Serve this model folder or published model, and no other."),
    ] = None,
    port: Annotated[int | None, Option(help="By default 8080; 0 takes any free one.")] = None,
    host: Annotated[str | None, Option(help="By default 127.0.0.1, this machine alone.")] = None,
    unprotected: Annotated[
        bool, Option("--allow-unauthenticated", help="Listen beyond this machine without SVS_TOKEN.")
    ] = False,
    backend: Backend = None,
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
) -> None:
    """Serve the champion over HTTP, and follow it as it changes. With --model, serve that model."""
    actions.serve(
        caller(params, None, assignments),
        model=model,
        port=port,
        host=host,
        allow_unauthenticated=unprotected,
        backend=backend,
        name=name,
    )

"""`svs dashboard`."""

from typing import Annotated

from typer import Option

from svs.actions import current_user
from svs.cli.options import Params
from svs.workspace import Workspace


def dashboard(
    port: Annotated[int, Option(min=0, max=65_535, help="0 takes any free one.")] = 8050,
    host: Annotated[str, Option(help="Beyond this machine, it takes SVS_TOKEN.")] = "127.0.0.1",
    allowed: Annotated[
        list[str] | None,
        Option("--allow-host", metavar="NAME", help="Another name that browsers reach it by. Repeatable."),
    ] = None,
    unprotected: Annotated[
        bool, Option("--allow-unauthenticated", help="Do without SVS_TOKEN, behind a gateway with a login.")
    ] = False,
    params: Params = None,
) -> None:
    """Start searches, watch them, listen and promote, in a browser."""
    from svs.dashboard.security import SecurityPolicy

    security = SecurityPolicy.of(host, allowed or [], unprotected)

    from svs.dashboard.server import serve
    from svs.dashboard.site import Site

    serve(Site(Workspace.current(), f"{current_user()} via the dashboard", params), security, host, port)

"""`svs plugins`."""

import json

from svs.cli.options import Json, Params
from svs.cli.output import emit, table
from svs.errors import UserError


def plugins(params: Params = None, as_json: Json = False) -> None:
    """List the plug-ins with their settings, and say what is wrong with any that cannot be used."""
    from svs.plugins.modules import use_modules_of
    from svs.steps.plugins import list_plugins

    if params:
        if not params.is_file():
            raise UserError(f"--params: there is no file {params}.")
        use_modules_of(params)
    listed = list_plugins()
    rows = [
        (
            each.name,
            each.kind,
            f"{each.package} {each.version}" if each.package else "the setting `plugins`",
            ", ".join(f"{key}: {json.dumps(value)}" for key, value in each.settings.items()),
        )
        for each in listed.plugins
    ]
    shown = table(["Name", "Kind", "From", "Settings"], rows) if rows else "There are no plug-ins to use."
    emit(as_json, listed, shown, *listed.problems)

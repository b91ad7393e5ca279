"""`svs settings`."""

import json

from svs.cli.options import Assignments, Json, Params, PresetName, Profile
from svs.cli.output import emit, table


def settings(
    params: Params = None,
    profile: Profile = None,
    preset: PresetName = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Show every setting, and where its value comes from."""
    from svs.settings.layers import flatten
    from svs.steps.configure import configure

    resolved = configure(params, profile, preset, assignments or [])
    values = resolved.settings.model_dump()
    origins = {path: resolved.origin(path) for path, _ in flatten(values)}
    rows = [(path, json.dumps(value, ensure_ascii=False), origins[path]) for path, value in flatten(values)]
    emit(as_json, {"settings": values, "origins": origins}, table(["Setting", "Value", "From"], rows))

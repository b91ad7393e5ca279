"""Putting the settings together, and checking every name in them before any work starts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from svs.models.catalog import complete_section, preset_layer
from svs.settings.layers import (
    PARAMS_FILE,
    Layer,
    Resolved,
    assignment_layer,
    changed,
    file_layer,
    profile_layer,
    resolve,
)


def configure(
    params: Path | None = None,
    profile: str | None = None,
    preset: str | None = None,
    assignments: Sequence[str] = (),
    flags: Mapping[str, Any] | None = None,
) -> Resolved:
    """The defaults, overridden by each argument in turn. A flag whose value is None was not given."""
    layers = []
    if params or PARAMS_FILE.exists():
        layers.append(file_layer(params or PARAMS_FILE))
    if profile:
        layers.append(profile_layer(profile))
    if preset:
        layers.append(preset_layer(preset, "--preset"))
    layers += [assignment_layer(assignment) for assignment in assignments]
    layers.append(Layer("flag", {path: value for path, value in (flags or {}).items() if value is not None}))
    resolved = resolve(layers)
    settings = changed(resolved.settings, {"model": complete_section(resolved.settings.model)})
    return Resolved(settings, resolved.origins)

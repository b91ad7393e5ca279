"""Putting the settings together, and checking every name in them before any work starts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from svs.evaluation.metrics.names import check_evaluate
from svs.settings import Settings
from svs.settings.layers import (
    PARAMS_FILE,
    Layer,
    ResolvedSettings,
    assignment_layer,
    file_layer,
    profile_layer,
    resolve,
    with_overrides,
)


def configure(
    params: Path | None = None,
    profile: str | None = None,
    preset: str | None = None,
    assignments: Sequence[str] = (),
    flags: Mapping[str, Any] | None = None,
    searching: bool = False,
    training: bool = True,
) -> ResolvedSettings:
    """The defaults, overridden by each argument in turn. A flag whose value is None was not given.

    `searching` is for commands that search: only they need a space that fits the model.
    Without `training`, the names of the model and the recipe go unchecked, which avoids importing torch.
    """
    layers = []
    if params or PARAMS_FILE.exists():
        layers.append(file_layer(params or PARAMS_FILE))
    if profile:
        layers.append(profile_layer(profile))
    if preset:
        from svs.models.catalog import preset_layer

        layers += [preset_layer(preset, "--preset"), Layer(f"preset {preset}", {"search.trials": 0})]
    assigned = [assignment_layer(assignment) for assignment in assignments]
    given = Layer("flag", {path: value for path, value in (flags or {}).items() if value is not None})
    resolved = resolve([*layers, *assigned, given])
    check_evaluate(resolved.settings.evaluate)
    if not training:
        return resolved

    from svs.models.catalog import with_model_defaults
    from svs.training.recipe import Recipe

    settings = with_overrides(resolved.settings, {"model": with_model_defaults(resolved.settings.model)})
    Recipe.of(settings.train)
    if searching and settings.searches:
        settings = _with_checked_space(settings, {path for layer in assigned for path in layer.values})
    return ResolvedSettings(settings, resolved.origins)


def _with_checked_space(settings: Settings, pinned: set[str]) -> Settings:
    """A setting given with `--set` is removed from the space, or the search would silently override it."""
    from svs.search.space import SearchSpace, presets_keeping, without_dimensions

    space = without_dimensions(settings.search.space, pinned)
    presets = presets_keeping(settings.study, pinned)
    settings = with_overrides(settings, {"search.space": space, "search.presets": presets})
    if not any(SearchSpace.of(settings.study).branches.values()) and not settings.search.presets:
        return with_overrides(settings, {"search.trials": 0})
    return settings

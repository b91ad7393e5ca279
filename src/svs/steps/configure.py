"""Putting the settings together, and checking every name in them before any work starts."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from svs.evaluation.metrics.chosen import check_engine, check_evaluate, gate_metrics
from svs.plugins.modules import locate_modules, use_modules
from svs.settings import Settings, validate
from svs.settings.layers import (
    DEFAULT,
    PARAMS_FILE,
    Layer,
    ResolvedSettings,
    assignment_layer,
    file_layer,
    flatten,
    profile_layer,
    resolve,
    with_overrides,
)
from svs.settings.schema import RECIPE_FIELDS
from svs.settings.strict import Assignment

log = logging.getLogger(__name__)


def configure(
    params: Path | None = None,
    profile: str | None = None,
    preset: str | None = None,
    assignments: Sequence[Assignment] = (),
    flags: Mapping[str, Any] | None = None,
    searching: bool = False,
    training: bool = True,
    base: Settings | None = None,
) -> ResolvedSettings:
    """The defaults, overridden by each argument in turn. A flag whose value is None was not given.

    `searching` is for commands that search: only they need a space that fits the model.
    Without `training`, the model, the recipe and the metrics go unchecked, which avoids importing torch.
    `base` takes the place of the defaults and the file.
    """
    layers = []
    params_origin = str(params or PARAMS_FILE)
    if base:
        layers.append(Layer(DEFAULT, dict(flatten(base.model_dump()))))
    elif params or PARAMS_FILE.exists():
        layers.append(file_layer(params or PARAMS_FILE))
    if profile:
        layers.append(profile_layer(profile))
    assigned = [assignment_layer(assignment) for assignment in assignments]
    given = Layer("flag", {path: value for path, value in (flags or {}).items() if value is not None})
    modules = _located_modules([*layers, *assigned, given], params or PARAMS_FILE)
    use_modules(modules)  # first, because a preset may be a plug-in's
    if preset:
        from svs.models.factory import preset_layer

        layers += [preset_layer(preset, "--preset"), Layer(f"preset {preset}", {"search.trials": 0})]
    resolved = resolve([*layers, *assigned, given])
    resolved = replace(resolved, settings=resolved.settings.model_copy(update={"plugins": modules}))
    resolved = _with_users_recipe(resolved, params_origin)
    check_engine(resolved.settings.evaluate)
    if not training:
        return resolved
    check_evaluate(resolved.settings.evaluate)
    gate_metrics(resolved.settings)

    from svs.models.factory import with_model_defaults
    from svs.steps.plugins import warn_of_ignored_plugins
    from svs.training.fine_tuning import with_fine_tuning_recipe
    from svs.training.hardware import card_named
    from svs.training.recipe import Recipe

    warn_of_ignored_plugins()
    resolved = _without_leftovers(resolved, params_origin)
    settings = with_overrides(resolved.settings, {"model": with_model_defaults(resolved.settings.model)})
    if settings.distributed.gpu_type:
        card_named(settings.distributed.gpu_type)
    Recipe.of(with_fine_tuning_recipe(settings).train)
    if searching and settings.searches:
        settings = _with_checked_space(settings, {path for layer in assigned for path in layer.values})
    if searching:
        from svs.steps.buildable import check_buildable  # it needs Optuna, which the light set lacks

        check_buildable(settings, searching=settings.searches)
    return ResolvedSettings(settings, resolved.origins)


def _located_modules(layers: Sequence[Layer], params: Path) -> list[str]:
    """The setting `plugins`. A file's own are looked for beside it, and others in the working folder."""
    naming = [layer for layer in layers if "plugins" in layer.values]
    if not naming:
        return []
    names = validate(Settings, {"plugins": naming[-1].values["plugins"]}).plugins
    return locate_modules(names, params.parent if naming[-1].origin == str(params) else Path())


def _without_leftovers(resolved: ResolvedSettings, params_origin: str) -> ResolvedSettings:
    """Drop the U-Net's defaults from a file in which the family was changed and they were left standing.

    `svs init` writes every default, and `dvc exp run -S model.family=...` changes that one line.
    """
    from svs.models.factory import family_of, with_model_defaults

    settings = resolved.settings
    defaults = Settings()
    default_model = with_model_defaults(defaults.model)
    leftovers = {
        key
        for key, value in settings.model.items()
        if (key, value) in default_model.items() and resolved.origin(f"model.{key}") == params_origin
    }
    own_keys = {"family", *family_of(settings.model).config_type.model_fields}
    if leftovers <= own_keys:  # then they were written for this family
        return resolved
    model = {key: value for key, value in settings.model.items() if key not in leftovers}
    changes: dict[str, Any] = {"model": model}
    if settings.search.space == defaults.search.space:
        changes["search.space"] = {}
    log.warning(
        "%s has the U-Net's defaults beside model.family %s, so they are left out, even %s. "
        "To set those, give `model` only this family's settings.",
        params_origin,
        model["family"],
        ", ".join(sorted(leftovers & own_keys) + [path for path in changes if path != "model"]),
    )
    dropped = {f"model.{key}" for key in leftovers} | changes.keys() - {"model"}
    origins = {path: origin for path, origin in resolved.origins.items() if path not in dropped}
    return ResolvedSettings(with_overrides(settings, changes), origins)


def _with_users_recipe(resolved: ResolvedSettings, params_origin: str) -> ResolvedSettings:
    """Copy the user's own choices in `train` to `fine_tune`, unless that has a choice of at least equal rank.

    `--set` ranks above a changed value in the file. A default in the file, as `svs init` writes them, is no
    choice. Nor is the recipe of a profile or a preset, which is made for training from scratch.
    """
    values, defaults = (dict(flatten(each.model_dump())) for each in (resolved.settings, Settings()))

    def rank(path: str) -> int:
        origin = resolved.origin(path)
        is_changed = values.get(path) != defaults.get(path)
        return 2 if origin == "--set" else int(origin == params_origin and is_changed)

    recipe = [path for path in values if path.startswith("train.") and path.split(".")[1] in RECIPE_FIELDS]
    sources = {path.replace("train", "fine_tune", 1): path for path in recipe}
    chosen = {to: source for to, source in sources.items() if rank(source) > rank(to)}
    return ResolvedSettings(
        with_overrides(resolved.settings, {to: values[source] for to, source in chosen.items()}),
        {path: origin for path, origin in resolved.origins.items() if path not in chosen}
        | {to: f"{source}, from {resolved.origin(source)}" for to, source in chosen.items()},
    )


def _with_checked_space(settings: Settings, pinned: set[str]) -> Settings:
    """A setting given with `--set` is removed from the space, or the search would silently override it."""
    from svs.search.space import SearchSpace, presets_keeping, without_dimensions

    copied = {path.replace("train", "fine_tune", 1) for path in pinned if path.startswith("train.")}
    space = without_dimensions(settings.search.space, pinned | copied)
    presets = {} if settings.train.init else presets_keeping(settings.study, pinned)
    settings = with_overrides(settings, {"search.space": space, "search.presets": presets})
    # A schedule may turn this run into a fine-tuning.
    kinds = [settings, with_overrides(settings, {"train.init": settings.train.init or "champion"})]
    spaces = [SearchSpace.of(kind.study) for kind in kinds]
    if not presets and not any(dimensions for space in spaces for dimensions in space.branches.values()):
        return with_overrides(settings, {"search.trials": 0})
    return settings

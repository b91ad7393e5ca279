"""Finding families and presets by name, and building their models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any

import torch

from svs.errors import SettingsError, UserError, lookup
from svs.models.base import ModelConfig, Preset, SeparationModel, Signature, quick_recipe
from svs.models.families import FAMILIES
from svs.plugins import Entry, Extra
from svs.plugins.kind import warn_once
from svs.plugins.modules import describe_error
from svs.settings import validate
from svs.settings.layers import Layer, S, flatten, with_overrides
from svs.settings.schema import AugmentSettings
from svs.settings.strict import normalize_name

Family = type[SeparationModel[Any]]

PRESET = "preset"  # among a trial's params
MAX_PARAMETERS = 1_000_000_000  # ten times the largest preset

# The papers count parameters for stereo and one target.
STEREO_VOCALS = Signature(sample_rate=44_100, channels=2, stems=["vocals"])

# A preset's recipe turns off whatever its paper does not mention.
PLAIN_RECIPE = {
    "loss": "native",
    "weight_decay": 0.0,
    "schedule": "constant",
    "warmup": 0.0,
    "clip_norm": None,
    "average": 0.0,
    "accumulate": 1,
    "valid_metric": "sdr",
    "keep": "best",
    "augment": AugmentSettings(remix=0, gain_db=0, speed=0).model_dump() | {"effects": None},
}


def families() -> dict[str, Family]:
    """Every family that can be used. It imports them all, so work with one family calls `family_of`."""
    return FAMILIES.load_all()


def presets() -> dict[str, Preset]:
    """Every preset, with its `model` settings naming its family."""
    found = _builtin_presets()
    for family in families().values():
        if family.family in FAMILIES.builtins:
            continue
        for name, preset in _presets_of(family).items():
            owner = found.setdefault(normalize_name(name), preset).model["family"]
            if owner != family.family:
                warn_once(f"The preset {name} of {family.family} is ignored, as {owner} has one. Rename it.")
    return found


def extra_families() -> dict[str, Family]:
    """Ours that need an extra, installed or not. Without it, their settings and presets can only be read."""
    return {
        name: resolve_name(builtin.target)
        for name, builtin in FAMILIES.builtins.items()
        if isinstance(builtin, Extra)
    }


def missing_extras() -> dict[str, str]:
    """The extra that each family lacks."""
    return {name: extra for name in FAMILIES.builtins if (extra := FAMILIES.missing_extra(name))}


def _builtin_presets() -> dict[str, Preset]:
    ours = [FAMILIES.load(name) for name in FAMILIES.builtin_names()]
    return {name: preset for family in ours for name, preset in _presets_of(family).items()}


def _presets_of(family: Family) -> dict[str, Preset]:
    """A family that has none gets one of its defaults, so that a search across families can take it."""
    own = family.presets or {f"{family.family}-small": Preset({}, quick_recipe())}
    return {name: replace(each, model={"family": family.family, **each.model}) for name, each in own.items()}


def family_of(section: Mapping[str, Any]) -> Family:
    return FAMILIES.load(normalize_name(str(section.get("family"))), "model.family")


def check_model(section: Mapping[str, Any]) -> tuple[Family, ModelConfig]:
    """The family that the `model` settings name, and the rest of them as its checked configuration."""
    family = family_of(section)
    options = {key: value for key, value in section.items() if key != "family"}
    for key in options:
        _check_owner(key, family)
    return family, validate(family.config_type, options, "model")


def model_entries(section: Mapping[str, Any]) -> list[Entry]:
    """What a model of these settings would be made of in the registry."""
    family, config = check_model(section)
    return [FAMILIES.entry(family.family), *config.entries()]


def _check_owner(key: str, family: Family) -> None:
    """Say whose setting it is, if it is other families'. Validation would take it for a misspelling."""
    if key in family.config_type.model_fields:
        return
    owners = [name for name, each in families().items() if key in each.config_type.model_fields]
    if owners:
        raise SettingsError.at(
            f"model.{key}",
            f"the family {family.family} has no such setting. It is one of {', '.join(owners)}. "
            "Leave it out, or choose a profile, a preset or a model.family that has it.",
        )


def with_model_defaults(section: Mapping[str, Any]) -> dict[str, Any]:
    """The `model` settings, checked, with the family's defaults written out."""
    family, config = check_model(section)
    return {"family": family.family, **config.model_dump()}


def build_model(section: Mapping[str, Any], signature: Signature) -> SeparationModel[Any]:
    outline = build_without_weights(section, signature)
    return type(outline)(outline.config, signature)


def build_without_weights(
    section: Mapping[str, Any], signature: Signature = STEREO_VOCALS
) -> SeparationModel[Any]:
    """The model with shapes but no weights: enough to check and count it, at no cost in memory."""
    family, config = check_model(section)
    try:
        with torch.device("meta"):
            outline = family(config, signature)
        if outline.count_parameters() <= MAX_PARAMETERS:
            return outline
    except RuntimeError as error:
        if "overflow" not in str(error):
            raise
    raise UserError(f"model: it would have over {MAX_PARAMETERS:,} parameters. Use a smaller width or depth.")


def preset_layer(name: str, setting: str) -> Layer:
    """A preset as settings. It replaces the model whole, and the recipe too: only budgets are kept."""
    for missing in missing_extras():
        if normalize_name(name) in extra_families()[missing].presets:
            FAMILIES.load(missing, setting)  # it refuses, with what to install
    known = normalize_name(name)
    preset = _builtin_presets().get(known) or lookup(presets(), known, setting)
    recipe = dict(flatten({"train": PLAIN_RECIPE})) | dict(flatten({"train": preset.train}))
    return Layer(f"preset {name}", {"model": dict(preset.model)} | recipe | dict(flatten(preset.other)))


def apply_params(settings: S, params: Mapping[str, Any]) -> S:
    """`settings` with a trial's preset, if it has one, and then its values."""
    values = dict(flatten(params))  # a choice may be a section, of which only the given settings change
    preset = preset_layer(values.pop(PRESET), "search.presets").values if PRESET in values else {}
    settings = with_overrides(settings, preset, values)
    return with_overrides(settings, {"model": with_model_defaults(settings.model)})


@dataclass(frozen=True)
class PresetSummary:
    name: str
    family: str
    parameters: int  # for stereo and one stem
    published_sdr: float | None
    conditions: str | None


def list_presets() -> list[PresetSummary]:
    """A plug-in's preset that cannot be built is left out, with a warning."""
    summaries = []
    for name, preset in presets().items():
        try:
            summaries.append(_summary(name, preset))
        except Exception as error:
            if preset.model["family"] in FAMILIES.builtins:
                raise
            warn_once(f"The preset {name} cannot be built: {describe_error(error)}.")
    return summaries


def _summary(name: str, preset: Preset) -> PresetSummary:
    return PresetSummary(
        name,
        preset.model["family"],
        build_without_weights(preset.model).count_parameters(),
        preset.published.sdr if preset.published else None,
        preset.published.conditions if preset.published else None,
    )

"""The settings that a command had in format 1, given those that the same command has now."""

from collections.abc import Mapping
from typing import Any

from svs.models.families.unet import NARROW_BAND_FOLDS, UNet, without_unused_additions
from svs.settings.layers import S, flatten, with_overrides
from svs.settings.schema import RECIPE_FIELDS, FineTuneSettings

# What has changed in the profile `cpu`: the value now, and then.
CPU_PROFILE = {
    "train.augment.channel_swap": (0.5, 0.0),
    "train.augment.mono": (0.25, 0.0),
    "train.keep": ("last", "best"),
}
# The U-Net's values where it now has `auto`, and follows the audio.
UNET = {"bands": NARROW_BAND_FOLDS, "layers": 2, "width": 16}


def defaults_have_changed(settings: S) -> bool:
    return settings.model.get("bands") == "auto" or settings.train.keep == "last"


def with_earlier_defaults(settings: S) -> S:
    changes: dict[str, Any] = {"model": _earlier_model(settings.model)}
    if settings.train.keep == "last":  # format 1 had no `keep`, so the command has it from the profile
        values = dict(flatten(settings.model_dump()))
        changes |= {path: then for path, (now, then) in CPU_PROFILE.items() if values[path] == now}
    return with_overrides(settings, changes)


def with_earlier_fine_tuning(settings: S) -> S | None:
    """`settings` that fine-tune by the recipe of `train`. None if `fine_tune` has choices of its own."""
    train = settings.train.model_dump(include=RECIPE_FIELDS)
    defaults = FineTuneSettings().model_dump()
    known = [*flatten(train), *flatten(defaults)]
    if any(setting not in known for setting in flatten(settings.fine_tune.model_dump())):
        return None
    kept = {"freeze_batch_norm": False, "gradient_checkpointing": settings.fine_tune.gradient_checkpointing}
    return with_overrides(settings, {"fine_tune": train | kept})


def _earlier_model(section: Mapping[str, Any]) -> dict[str, Any]:
    if section.get("family") != UNet.family:
        return dict(section)
    kept = without_unused_additions(section)
    return kept | {key: value for key, value in UNET.items() if kept.get(key) == "auto"}

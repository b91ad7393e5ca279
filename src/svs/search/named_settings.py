"""The settings that have a name from the registry in their path or their value, as a search sees them."""

from collections.abc import Sequence
from typing import Any

from svs.data.augmentations import AUGMENTATIONS
from svs.models.factory import check_model
from svs.models.unet_block import BLOCKS
from svs.plugins import Entry, Kind
from svs.settings.layers import flatten
from svs.settings.schema import StudySettings, loss_weights
from svs.settings.strict import normalize_name
from svs.training.losses import LOSSES

# Below these, each name has a number: a loss's weight, or an augmentation's probability.
AMOUNTS: dict[str, Kind[Any]] = {
    "train.loss": LOSSES,
    "fine_tune.loss": LOSSES,
    "train.augment.effects": AUGMENTATIONS,
    "fine_tune.augment.effects": AUGMENTATIONS,
}
# Below these, each name has its class's own settings.
SECTIONS: dict[str, Kind[Any]] = {
    "model.block_settings": BLOCKS,
    "train.loss_settings": LOSSES,
    "fine_tune.loss_settings": LOSSES,
    "train.augment.effect_settings": AUGMENTATIONS,
    "fine_tune.augment.effect_settings": AUGMENTATIONS,
}


def named_values(settings: StudySettings, path: str, where: str) -> dict[str, Any]:
    """If `path` has such a name in it, the values at or beside it that `settings` need not write out.

    An unknown name is refused at `where`.
    """
    section, name = _split(path)
    if section in SECTIONS:
        defaults = SECTIONS[section].load(name, where).config_type().model_dump(mode="json")
        return dict(flatten(defaults, f"{section}.{name}."))
    if section in AMOUNTS:
        AMOUNTS[section].load(name, where)
        given = dict(flatten(settings.model_dump())).get(section) or {}
        return {f"{section}.{name}": loss_weights(given).get(name, 0.0)}
    return {}


def searched_entries(settings: StudySettings, path: str, choices: Sequence[Any]) -> list[Entry]:
    """The classes that a dimension at `path` can bring into a trial."""
    section, name = _split(path)
    if section in AMOUNTS:
        return [AMOUNTS[section].entry(name)]
    has_blocks = "block_settings" in check_model(settings.model)[0].config_type.model_fields
    kind = BLOCKS if path == "model.block" and has_blocks else AMOUNTS.get(path)
    if kind is None:
        return []
    names = [name for choice in choices for name in ([choice] if isinstance(choice, str) else choice or [])]
    return [kind.entry(normalize_name(name)) for name in names]


def _split(path: str) -> tuple[str | None, str]:
    """The section that `path` is below, if it is one of these, and the name that follows it."""
    for section in [*AMOUNTS, *SECTIONS]:
        if path.startswith(f"{section}."):
            return section, path.removeprefix(f"{section}.").partition(".")[0]
    return None, ""

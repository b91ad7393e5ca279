"""The settings that a command had under an earlier release's profile of the same name."""

from typing import Any

from svs.settings import Settings
from svs.settings.layers import ResolvedSettings, flatten, with_overrides

MUSDB18_ORIGIN = "profile musdb18"
MUSDB18 = {"data.source": "musdb18", "model.width": 512, "model.depth": 12, "model.head_width": 64}
MUSDB18_ACCUMULATE = 64
MUSDB18_SPACE = {"search.space.model.depth": [6, 12]}

CPU_ORIGIN = "profile cpu"
CPU = {"model.block": "tfc", "search.space.model.block": ["tdf", "tdc", "tfc", "tfc-tdf", "tdc-rnn"]}

Changes = dict[str, Any]


def with_earlier_profile(resolved: ResolvedSettings) -> Settings | None:
    """None unless the profile has changed. What the user set beside the profile stays."""
    origins = resolved.origins.values()
    if MUSDB18_ORIGIN in origins:
        changes = _musdb18_changes(resolved)
    elif CPU_ORIGIN in origins and not resolved.settings.train.init:  # a fine-tuning has its own recipe
        changes = _set_by(CPU_ORIGIN, resolved, CPU)
    else:
        return None
    earlier = with_overrides(resolved.settings, changes)
    return None if earlier == resolved.settings else earlier


def _musdb18_changes(resolved: ResolvedSettings) -> Changes:
    changes = _set_by(MUSDB18_ORIGIN, resolved, MUSDB18 | MUSDB18_SPACE)
    accumulate_origin = resolved.origin("train.accumulate")
    if accumulate_origin != "--set" and not accumulate_origin.startswith("preset "):
        changes["train.accumulate"] = MUSDB18_ACCUMULATE
    return changes


def _set_by(origin: str, resolved: ResolvedSettings, earlier: Changes) -> Changes:
    """Those of `earlier` that the command takes from the profile. `--set` removes a searched setting."""
    values = resolved.settings.model_dump()
    present = dict(flatten(values)) | dict(flatten(values["search"]["space"], "search.space."))
    return {
        path: value for path, value in earlier.items() if path in present and resolved.origin(path) == origin
    }

"""The settings that a command had under an earlier release's profile of the same name."""

from svs.settings import Settings
from svs.settings.layers import ResolvedSettings, flatten, with_overrides

ORIGIN = "profile musdb18"
MUSDB18 = {"data.source": "musdb18", "model.width": 512, "model.depth": 12, "model.head_width": 64}
MUSDB18_ACCUMULATE = 64
MUSDB18_DEPTHS = [6, 12]


def with_earlier_profile(resolved: ResolvedSettings) -> Settings | None:
    """None unless the profile has changed. What the user set beside the profile stays."""
    settings = resolved.settings
    if ORIGIN not in resolved.origins.values():
        return None
    changes: dict[str, object] = {
        path: value for path, value in MUSDB18.items() if resolved.origin(path) == ORIGIN
    }
    accumulate_origin = resolved.origin("train.accumulate")
    if accumulate_origin != "--set" and not accumulate_origin.startswith("preset "):
        changes["train.accumulate"] = MUSDB18_ACCUMULATE
    depths = "search.space.model.depth"
    if depths in dict(flatten(settings.search.space, "search.space.")) and resolved.origin(depths) == ORIGIN:
        changes[depths] = MUSDB18_DEPTHS
    return with_overrides(settings, changes)

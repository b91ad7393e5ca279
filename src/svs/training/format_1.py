"""What the same command meant in format 1, so that it finds the trainings and studies that it began then."""

from svs.models.families.unet import model_in_format_1
from svs.settings.layers import S, flatten, with_overrides

# What has changed in the profile `cpu`: the value now, and then.
CPU_PROFILE = {
    "train.augment.channel_swap": (0.5, 0.0),
    "train.augment.mono": (0.25, 0.0),
    "train.keep": ("last", "best"),
}


def with_earlier_defaults(settings: S) -> S:
    # Format 1 had no `keep`, so a command of its time can only have this one from the profile.
    values = dict(flatten(settings.model_dump())) if settings.train.keep == "last" else {}
    earlier = {path: then for path, (now, then) in CPU_PROFILE.items() if values.get(path) == now}
    return with_overrides(settings, {"model": model_in_format_1(settings.model), **earlier})

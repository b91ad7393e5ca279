"""The options that several commands share."""

import json
import secrets
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from svs.settings import Settings
from svs.workspace import Workspace

Data = Annotated[
    str | None,
    Option(
        "--data",
        metavar="SOURCE",
        help="A folder or zip of stems, a data version, synthetic, musdb18-7, musdb18 or musdb18-hq.",
    ),
]
Name = Annotated[str | None, Option("--name", help="The registered model. By default: svs.")]
PresetName = Annotated[
    str | None, Option("--preset", help="A model and its recipe: see `svs models presets`.")
]
Params = Annotated[Path | None, Option("--params", metavar="FILE", help="Read this instead of params.yaml.")]
Profile = Annotated[str | None, Option("--profile", help="quick, cpu, one-gpu, musdb18 or musdb18-unet.")]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change one setting. Repeatable.")
]
Backend = Annotated[
    str | None, Option("--backend", help="What runs the model: auto, openvino, torch, or eager (plain fp32).")
]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON document.")]
Steps = Annotated[int | None, Option("--steps", help="Train for this many steps.")]
Minutes = Annotated[float | None, Option("--minutes", help="Train for this long.")]
Init = Annotated[
    str | None,
    Option("--init", metavar="MODEL", help="Fine-tune this model: a folder, a version or an alias."),
]
Webhook = Annotated[
    str | None, Option("--webhook", envvar="SVS_WEBHOOK", metavar="URL", help="Is told how a run ended.")
]
Fresh = Annotated[bool, Option("--fresh", help="Reuse nothing that earlier runs computed.")]


def cache_salt(fresh: bool) -> str | None:
    """It becomes one of the run's settings, so a fresh run that is resumed finds its own work."""
    return f"fresh-{secrets.token_hex(4)}" if fresh else None


def budget(assignments: list[str] | None, steps: int | None, minutes: float | None) -> list[str]:
    """`assignments`, then `--steps` and `--minutes`: either one replaces the settings' whole budget."""
    if steps is None and minutes is None:
        return assignments or []
    return [*(assignments or []), f"train.steps={json.dumps(steps)}", f"train.minutes={json.dumps(minutes)}"]


def settings_from(
    params: Path | None,
    profile: str | None,
    assignments: list[str] | None,
    flags: dict[str, Any] | None = None,
    preset: str | None = None,
    searching: bool = False,
    training: bool = True,
    resumes: bool = False,
) -> Settings:
    """The checked settings of a command. `flags` maps a setting to its flag's value, or None if not given.

    A command that `resumes` keeps the settings of its stopped work, should its profile have changed since.
    """
    from svs.steps.configure import configure

    resolved = configure(params, profile, preset, assignments or [], flags or {}, searching, training)
    if not (resumes and profile):
        return resolved.settings
    from svs.steps.stopped_work import settings_to_go_on_with

    return settings_to_go_on_with(Workspace.current(), resolved, searching)

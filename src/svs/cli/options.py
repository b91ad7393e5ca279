"""The options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from svs.actions import Caller
from svs.cli.output import Terminal
from svs.settings import Settings
from svs.settings.strict import Assignment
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


def caller(
    params: Path | None = None, profile: str | None = None, assignments: Sequence[Assignment] | None = None
) -> Caller:
    """The user at the terminal, for the functions of `svs.actions`."""
    return Caller(Workspace.current(), params, profile, assignments or (), display=Terminal())


def settings_from(
    params: Path | None,
    profile: str | None,
    assignments: Sequence[Assignment] | None,
    flags: dict[str, Any] | None = None,
    preset: str | None = None,
    searching: bool = False,
    training: bool = True,
    resumes: bool = False,
) -> Settings:
    """The checked settings of a command: see `Caller.settings`."""
    return caller(params, profile, assignments).settings(flags, preset, searching, training, resumes)

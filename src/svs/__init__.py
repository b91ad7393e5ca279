"""Singing-voice separation. `svs.load(MODEL).separate(audio, rate)` separates, and `svs.Project` trains."""

from __future__ import annotations

from typing import TYPE_CHECKING

from svs.errors import UserError

if TYPE_CHECKING:
    import os

    from svs.project import Project
    from svs.separation.separator import Separator

__all__ = ["Project", "UserError", "load"]


def __getattr__(name: str) -> type[Project]:
    """`Project` is imported when it is first used, so that `import svs` loads no library."""
    if name != "Project":
        raise AttributeError(f"module 'svs' has no attribute {name!r}")
    from svs.project import Project

    return Project


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def load(
    model: str | int | os.PathLike[str] = "champion",
    *,
    name: str | None = None,
    device: str = "auto",
    backend: str = "auto",
) -> Separator:
    """Open a trained model, ready to separate. It changes nothing in the calling process.

    It looks in the working directory's workspace. `Project.load` does the same for any project.

    Args:
        model: The path of a model folder, a version number or alias in the registry, or a published model
            to download: `hf://owner/repo/file[@revision]`, or a name from `svs models catalogue`.
        name: The registered model that a number or alias belongs to. By default it is `svs`, or
            `svs-synthetic` while there is no other.
        device: `auto`, `cpu`, `mps`, `cuda` or `cuda:N`.
        backend: `auto` takes the fastest of `openvino` and `torch` that agrees with `eager`, which is
            plain PyTorch in float32.

    Returns:
        A `Separator`. Its `separate(audio, rate)` gives a dictionary of the stems named in its `stems`.

    Raises:
        UserError: There is no such model, or it is damaged. The message gives the remedy.

    Example:
        audio, rate = soundfile.read("song.wav")
        vocals = svs.load("champion").separate(audio, rate)["vocals"]
    """
    from svs.environment import quiet_libraries
    from svs.registry.reference import open_model
    from svs.separation.separator import Separator
    from svs.settings import validate
    from svs.settings.schema import SeparateSettings
    from svs.workspace import Workspace

    workspace = Workspace.current()
    settings = validate(SeparateSettings, {"backend": backend})
    with quiet_libraries():
        opened = open_model(workspace, str(model), name)
    return Separator(opened, settings, device, workspace if workspace.root.is_dir() else None)

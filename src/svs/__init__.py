"""Singing-voice separation: ``svs.load(MODEL).separate(audio, rate)``."""

from __future__ import annotations

from typing import TYPE_CHECKING

from svs.errors import UserError

if TYPE_CHECKING:
    import os

    from svs.separation.separator import Separator

__all__ = ["UserError", "load"]


def load(
    model: str | int | os.PathLike[str] = "champion",
    *,
    name: str | None = None,
    device: str = "auto",
    backend: str = "auto",
) -> Separator:
    """Open a model folder, or a version number or alias of the registered model `name`."""
    from svs.environment import quiet_libraries
    from svs.registry.reference import open_model
    from svs.separation.separator import Separator
    from svs.settings import validate
    from svs.settings.schema import SeparateSettings
    from svs.workspace import Workspace

    workspace, settings = Workspace.current(), validate(SeparateSettings, {"backend": backend})
    with quiet_libraries():
        opened = open_model(workspace, str(model), name)
    return Separator(opened, settings, device, workspace if workspace.root.is_dir() else None)

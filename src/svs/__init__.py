"""Singing-voice separation: ``svs.load(MODEL).separate(audio, rate)``."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from svs.errors import UserError

if TYPE_CHECKING:
    from svs.separation.separator import Separator

__all__ = ["UserError", "load"]

# Set before any library is imported, and inherited by every process a step starts.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
os.environ.setdefault("DVC_NO_ANALYTICS", "true")
os.environ.setdefault("DO_NOT_TRACK", "true")
os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")  # it asks for rights on the bucket itself


def load(
    model: str | int | os.PathLike[str] = "champion",
    *,
    name: str | None = None,
    device: str = "auto",
    backend: str = "auto",
) -> Separator:
    """Open a model folder, or a version number or alias of the registered model `name`."""
    from svs.registry.reference import open_model
    from svs.separation.separator import Separator
    from svs.settings import validate
    from svs.settings.schema import SeparateSettings
    from svs.workspace import Workspace

    workspace, settings = Workspace.current(), validate(SeparateSettings, {"backend": backend})
    opened = open_model(workspace, str(model), name)
    return Separator(opened, settings, device, workspace if workspace.root.is_dir() else None)

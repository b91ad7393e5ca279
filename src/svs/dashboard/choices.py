"""The data sources and backends that forms offer, and validation of the user's choice."""

import os
from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path

from svs.cluster.kfp import configured_host
from svs.dashboard.rendering import short_source
from svs.data.ingest.layouts.detect import find_tracks
from svs.data.ingest.sources import SYNTHETIC, local_path, open_source, version_named
from svs.data.ingest.sources.download import DOWNLOADS
from svs.data.versions.index import list_versions
from svs.errors import SettingsError, UserError, lookup, user_message
from svs.settings import Settings
from svs.settings.schema import Backend, DataSettings
from svs.workspace import Workspace

PATH = "path"  # the choice that means "use the path field"
QUICK_ENTRIES = 2_000  # the largest folder that is listed while the user types


def version_choices(workspace: Workspace) -> dict[str, str]:
    """The data versions, the newest first."""
    choices = {}
    for version in list_versions(workspace):
        songs = f"{sum(version.tracks.values())} {'synthetic ' * version.synthetic}songs"
        choices[version.version] = f"{short_source(version.source)}, version {version.version[:8]} ({songs})"
    return choices


def source_choices(workspace: Workspace) -> dict[str, str]:
    return {
        PATH: "My own stems: a folder or zip",
        SYNTHETIC: "Synthetic songs, to try things out",
        **version_choices(workspace),
        **{name: f"{name} (downloads {found.size / 1e9:.1f} GB)" for name, found in DOWNLOADS.items()},
    }


def usual_source(workspace: Workspace, settings: Settings) -> str:
    """The settings' source, unless that is synthetic and the workspace has real data."""
    real = (version.source for version in list_versions(workspace) if not version.synthetic)
    return next(real, SYNTHETIC) if settings.data.source == SYNTHETIC else settings.data.source


def source_fields(source: str, choices: Mapping[str, str]) -> dict[str, str]:
    return {"source": source, "path": ""} if source in choices else {"source": PATH, "path": source}


def chosen_source(workspace: Workspace, fields: Mapping[str, str], backend: str) -> str:
    """The form's source. A path is checked now, since a typo in it is the most common mistake."""
    source = fields["path"].strip() if fields["source"] == PATH else fields["source"]
    if not source:
        raise UserError("Give the path of your stems, or choose other data.")
    is_remote = backend != "local" or "://" in source or source.lower() in (SYNTHETIC, *DOWNLOADS)
    if not (is_remote or local_path(source) or version_named(workspace, source)):
        raise UserError(f"There is no folder, file or data version {source!r}. Check the path.")
    return source


def check_songs(workspace: Workspace, data: DataSettings, source: str, quickly: bool = False) -> None:
    """Refuse a folder, zip or manifest of this machine whose names show no song. No audio is decoded.

    `quickly` passes over a large folder, such as one that is only the start of the path being typed.
    """
    path = local_path(source)
    if path is None or (quickly and _is_large(path)):
        return
    try:
        with open_source(workspace, data.model_copy(update={"source": source})) as opened:
            find_tracks(opened, data)
    except OSError as error:
        raise UserError(user_message(error) or f"{path} cannot be read: {error.strerror}.") from error


def _is_large(folder: Path) -> bool:
    names = (name for _, folders, files in os.walk(folder, followlinks=True) for name in folders + files)
    return any(islice(names, QUICK_ENTRIES, None))


def backend_choices() -> dict[Backend, str]:
    choices: dict[Backend, str] = {"local": "This machine"}
    return {**choices, "kfp": "Kubeflow Pipelines"} if configured_host() else choices


def usual_backend() -> Backend:
    """With a cluster configured, "this machine" may be the dashboard's own small pod."""
    return "kfp" if configured_host() else "local"


def chosen_backend(name: str) -> Backend:
    return lookup({str(backend): backend for backend in backend_choices()}, name, "Where to run")


def by_field(error: UserError, fields: Collection[str]) -> dict[str, str]:
    """An error's problems, keyed by their fields, or by "" for the whole form."""
    problems = error.problems if isinstance(error, SettingsError) else {"": str(error)}
    field_errors = {path: text[:1].upper() + text[1:] for path, text in problems.items() if path in fields}
    others = {path: text for path, text in problems.items() if path not in fields}
    if others:
        field_errors[""] = " ".join(str(SettingsError(others)).splitlines())
    return field_errors

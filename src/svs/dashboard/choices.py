"""The data and the places to run that a form offers, and the check of what was chosen."""

from collections.abc import Collection, Mapping

from svs.cluster.kfp import configured_host
from svs.dashboard.rendering import short_source
from svs.data.sources import SYNTHETIC, local_path
from svs.data.sources.download import DOWNLOADS
from svs.data.versions import list_versions, version_named
from svs.errors import UserError, lookup
from svs.orchestration.records import Backend
from svs.settings import Settings
from svs.workspace import Workspace

PATH = "path"  # the choice that stands for what is typed beside it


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
    """The settings' source, unless that is synthetic and the workspace has seen real songs."""
    real = (version.source for version in list_versions(workspace) if not version.synthetic)
    return next(real, SYNTHETIC) if settings.data.source == SYNTHETIC else settings.data.source


def source_fields(source: str, choices: Mapping[str, str]) -> dict[str, str]:
    return {"source": source, "path": ""} if source in choices else {"source": PATH, "path": source}


def chosen_source(workspace: Workspace, fields: Mapping[str, str], backend: str) -> str:
    """The form's source. A path is looked for now, since a slip in it is the commonest mistake."""
    source = fields["path"].strip() if fields["source"] == PATH else fields["source"]
    if not source:
        raise UserError("Give the path of your stems, or choose other data.")
    elsewhere = backend != "local" or "://" in source or source.lower() in (SYNTHETIC, *DOWNLOADS)
    if not (elsewhere or local_path(source) or version_named(workspace, source)):
        raise UserError(f"There is no folder, file or data version {source!r}. Check the path.")
    return source


def backend_choices() -> dict[Backend, str]:
    choices: dict[Backend, str] = {"local": "This machine"}
    return {**choices, "kfp": "Kubeflow Pipelines"} if configured_host() else choices


def usual_backend() -> Backend:
    """Beside a cluster, "this machine" may be the dashboard's own small pod."""
    return "kfp" if configured_host() else "local"


def chosen_backend(name: str) -> Backend:
    return lookup({str(backend): backend for backend in backend_choices()}, name, "Where to run")


def by_field(error: UserError, fields: Collection[str]) -> dict[str, str]:
    """Each line of a refusal under the field that it starts with, or else under "", the form as a whole."""
    faults = {}
    for line in str(error).splitlines():
        name, _, words = line.partition(": ")
        if name in fields:
            faults[name] = words[:1].upper() + words[1:]
        else:
            faults[""] = f"{faults.get('', '')} {line}".strip()
    return faults

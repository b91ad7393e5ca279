"""Letting a command go on with what it began before its profile changed."""

import logging

from svs.compat.profiles import with_earlier_profile
from svs.data.ingest.sources import local_path
from svs.data.versions.index import list_versions, open_manifest
from svs.errors import UserError
from svs.settings import Settings
from svs.settings.layers import ResolvedSettings
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def settings_to_go_on_with(workspace: Workspace, resolved: ResolvedSettings, searching: bool) -> Settings:
    """The earlier profile's, while its search or its training is unfinished. Otherwise today's."""
    earlier = with_earlier_profile(resolved)
    if earlier is None or not any(
        _is_stopped(workspace, earlier, v, searching) for v in _versions(workspace, earlier)
    ):
        return resolved.settings
    log.warning(
        "This command goes on with the work that it began when the profile had a larger model. "
        "`svs run --fresh` starts today's profile instead."
    )
    return earlier


def _versions(workspace: Workspace, settings: Settings) -> list[str]:
    """The data versions that the settings' source has had."""
    source = settings.data.source
    folder = local_path(source)
    names = {source, str(folder.resolve())} if folder else {source}
    versions = list_versions(workspace)
    return [each.version for each in versions if each.source in names or each.version.startswith(source)]


def _is_stopped(workspace: Workspace, settings: Settings, version: str, searching: bool) -> bool:
    from svs.steps.search import has_stopped_study  # these import MLflow, which most commands do later
    from svs.steps.train import can_resume

    try:
        corpus = open_manifest(workspace, version)
        if searching and settings.searches:
            return has_stopped_study(workspace, settings, corpus)
        return can_resume(workspace, settings, corpus)
    except UserError:  # these settings cannot train on that version, so they never did
        return False

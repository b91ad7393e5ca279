"""The prepare step: a source of stems in, a data version out."""

from svs import progress
from svs.data import splits
from svs.data.sources import local_path
from svs.data.store import Store
from svs.data.survey import survey
from svs.data.versions import Summary, describe_version, find_version, open_version, save_version
from svs.errors import UserError
from svs.settings import Settings
from svs.settings.schema import DataSettings
from svs.workspace import Workspace

SHOWN_ERRORS = 10


class Prepared(Summary):
    """A data version, with the rate and channels of most of its audio."""


def prepare(workspace: Workspace, settings: Settings) -> Prepared:
    """Decode what is new in `settings.data.source` and version it. A source that is a version is opened."""
    data = settings.data
    version = (not local_path(data.source) and find_version(workspace, data.source)) or _ingest(
        workspace, data
    )
    corpus, record = open_version(workspace, version), describe_version(workspace, version)
    return Prepared.of(
        corpus, record.warnings if record else [], licence=data.licence or corpus.manifest.licence
    )


def _ingest(workspace: Workspace, data: DataSettings) -> str:
    with Store(workspace).locked():
        found = survey(workspace, data)
        if errors := found.errors:
            more = [f"And {len(errors) - SHOWN_ERRORS} more: see `svs data check`."] * (
                len(errors) > SHOWN_ERRORS
            )
            raise UserError("\n".join([f"{found.source} cannot be prepared.", *errors[:SHOWN_ERRORS], *more]))
        if not found.manifest.songs:
            raise UserError(f"Every song in {found.source} is silent. Export the stems again.")
        progress.report(0.9, "storing the version")
        splits.remember(workspace, found.carved)
        return save_version(workspace, found.manifest, found.source, found.warnings).version

"""A cache from a bucket's listing of a source to its data version, so a fresh pod downloads nothing."""

from collections.abc import Callable

import sqlalchemy as sa

from svs.data.ingest.sources.bucket import list_source
from svs.data.versions import remote
from svs.settings.schema import DataSettings, fingerprint
from svs.storage.database import metadata, transaction
from svs.tracking.code_identity import cache_key
from svs.tracking.code_version import code_version
from svs.workspace import Workspace, in_bucket

_listings = sa.Table(
    "source_listings",
    metadata,
    sa.Column("listing", sa.Text, nullable=False),
    sa.Column("version", sa.Text, nullable=False),
)


def unless_unchanged(
    workspace: Workspace, data: DataSettings, divided: bool, ingest: Callable[[], str]
) -> str:
    """The version that `ingest` returns. It is skipped only if no object was added, written or removed."""
    if not (workspace.bucket and in_bucket(data.source)):
        return ingest()
    listing = _listing(workspace, data, divided)
    # A listing that has changed by the end shows that an upload was under way.
    return remembered_version(
        workspace, listing, ingest, lambda: _listing(workspace, data, divided) == listing
    )


def remembered_version(
    workspace: Workspace, key: str, make: Callable[[], str], still_holds: Callable[[], bool] = lambda: True
) -> str:
    """The version that `make` gave for `key` if the bucket has it, or else what it gives now."""
    if not workspace.bucket:
        return make()
    with transaction(workspace) as db:
        known = db.scalar(sa.select(_listings.c.version).where(_listings.c.listing == key))
    if known and remote.has(workspace, known):
        return known
    version = make()
    if still_holds():
        with transaction(workspace) as db:
            db.execute(_listings.delete().where(_listings.c.listing == key))
            db.execute(_listings.insert().values(listing=key, version=version))
    return version


def _listing(workspace: Workspace, data: DataSettings, divided: bool) -> str:
    _, _, files = list_source(workspace, data.source)
    code = code_version(), cache_key("svs.data.ingest.scan")
    return fingerprint(code, data.model_dump(), divided, [(file.name, file.generation) for file in files])

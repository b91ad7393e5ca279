"""Data versions: the index of those that were prepared, and opening one."""

import json
import re
import shlex
import tempfile
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from svs.data.corpus import MANIFEST, Corpus, Manifest
from svs.data.versions import remote
from svs.data.versions.checkout import Checkout
from svs.data.versions.song_groups import forget_groups
from svs.data.versions.store import DvcStore, decoded_folder
from svs.data.versions.summary import VersionSummary
from svs.errors import UserError
from svs.settings.schema import fingerprint
from svs.storage import bucket
from svs.storage.checked_files import CheckedFiles
from svs.storage.database import metadata, now, transaction
from svs.storage.locks import confirm_leases, fenced_transaction
from svs.workspace import Workspace

MAX_NAMED = 3

_index = sa.Table(
    "data_versions",
    metadata,
    sa.Column("version", sa.Text, primary_key=True),
    sa.Column("manifest", sa.Text, nullable=False),  # its fingerprint, to find the version without DVC
    sa.Column("record", sa.Text, nullable=False),
)


class DataVersion(VersionSummary):
    source: str  # what it was last prepared from
    created: str


def list_versions(workspace: Workspace) -> list[DataVersion]:
    """The newest first."""
    with transaction(workspace) as db:
        versions = [DataVersion.model_validate_json(text) for text in db.scalars(sa.select(_index.c.record))]
    return sorted(versions, key=lambda version: version.created, reverse=True)


def describe_version(workspace: Workspace, version: str) -> DataVersion | None:
    with transaction(workspace) as db:
        text = db.scalar(sa.select(_index.c.record).where(_index.c.version == version))
    return DataVersion.model_validate_json(text) if text else None


def find_version(workspace: Workspace, prefix: str) -> str | None:
    """The version that begins with `prefix`, which has at least four digits."""
    if not re.fullmatch(r"[0-9a-f]{4,32}", prefix := prefix.lower().removesuffix(".dir")):
        return None
    with transaction(workspace) as db:
        known = {*db.scalars(sa.select(_index.c.version)), *DvcStore(workspace).versions()}
    found = sorted(version for version in known if version.startswith(prefix))
    found = found or [version for version in remote.versions(workspace) if version.startswith(prefix)]
    if len(found) > 1:
        raise UserError(f"Several data versions begin with {prefix}: {', '.join(found)}. Give more digits.")
    return found[0] if found else None


def open_version(workspace: Workspace, version: str) -> Corpus:
    """The corpus of a version, or of a unique prefix of one, once every song has matched its digest.

    What is missing or damaged is taken from another copy on this disk, or pulled.
    """
    full = find_version(workspace, version)
    if full is None:
        raise UserError(f"There is no data version {version!r}. See `svs data list`.")
    return verify_version(workspace, full, CheckedFiles(workspace))


def verify_version(workspace: Workspace, version: str, checked: CheckedFiles) -> Corpus:
    """As `open_version`. A thorough check also covers the copies in DVC's cache, which only a push reads."""
    checkout = Checkout(DvcStore(workspace), version, checked)
    damaged = checkout.damaged()
    if (damaged or checked.thorough) and not workspace.is_read_only:
        with checkout.store.disk_locked():
            _restore(checkout)
        damaged = checkout.damaged()
    if damaged:
        raise _lost(checkout, damaged)
    return Corpus.open(checkout.folder, version)


def _restore(checkout: Checkout) -> None:
    store = checkout.store
    checkout.mend()
    # A pull trusts DVC's cache. The damage that this brings out is removed, and fetched by the second.
    for _ in range(2):
        if checkout.make_whole() or not remote.has(store.workspace, checkout.version):
            return
        store.pull(checkout.version, remote.address(store.workspace))


def _lost(checkout: Checkout, damaged: list[str]) -> UserError:
    store = checkout.store
    version = checkout.version
    if version not in store.versions():
        places = " or ".join(filter(None, [str(store.root), store.workspace.bucket]))
        return UserError(f"The data version {version} is not in {places}. Prepare its source again.")
    named = ", ".join(damaged[:MAX_NAMED])
    if len(damaged) > MAX_NAMED:
        named += f" and {len(damaged) - MAX_NAMED:,} more"
    record = describe_version(store.workspace, version)
    source = shlex.quote(record.source) if record else "SOURCE"
    return UserError(
        f"{store.root} has lost files of the data version {version}. Run `svs data prepare {source}` with "
        f"the settings that made it, or restore them from a backup. Damaged or missing: {named}."
    )


def forget_version(workspace: Workspace, version: str) -> None:
    """Take a version out of the index, unless the bucket still has it. The caller holds the store's lock."""
    if not remote.has(workspace, version):
        with fenced_transaction(workspace) as db:
            db.execute(_index.delete().where(_index.c.version == version))
            forget_groups(db, version)


def _key(manifest: Manifest) -> str:
    return fingerprint(manifest.format, manifest.model_dump())


def known_version(workspace: Workspace, manifest: Manifest) -> str | None:
    with transaction(workspace) as db:
        return db.scalar(sa.select(_index.c.version).where(_index.c.manifest == _key(manifest)))


def save_version(workspace: Workspace, manifest: Manifest, source: str, warnings: list[str]) -> DataVersion:
    """Store a corpus of the pool's songs, unless it is there. The caller holds the store's lock."""
    store = DvcStore(workspace)
    version = known_version(workspace, manifest)
    if not (version and Checkout(store, version).make_whole()):
        confirm_leases()
        version = store.add(manifest, decoded_folder(workspace))
    earlier = describe_version(workspace, version)
    corpus = Corpus(version, store.folder(version), manifest)
    return index_version(workspace, corpus, source, warnings, earlier.created if earlier else now())


def index_version(
    workspace: Workspace, corpus: Corpus, source: str, warnings: list[str], created: str
) -> DataVersion:
    """The caller holds the store's lock."""
    version = corpus.version
    manifest = corpus.manifest
    record = DataVersion.of(corpus, warnings, source=source, created=created)
    row = {
        "version": version,
        "manifest": _key(manifest),
        "record": record.model_dump_json(),
    }
    with fenced_transaction(workspace) as db:
        db.execute(_index.delete().where(_index.c.version == version))
        db.execute(_index.insert().values(row))
    return record


def open_manifest(workspace: Workspace, version: str) -> Corpus:
    """Like `open_version`, but no song is checked or pulled, so the corpus may have no audio to read."""
    full = find_version(workspace, version)
    store = DvcStore(workspace)
    corpus = Checkout(store, full).corpus() if full else None
    if corpus:
        return corpus
    if full is None or full in store.versions() or not remote.has(workspace, full):
        return open_version(workspace, version)
    stored = partial(remote.file_uri, remote.address(workspace))
    files = {entry["relpath"]: entry["md5"] for entry in json.loads(bucket.read_bytes(stored(f"{full}.dir")))}
    with tempfile.TemporaryDirectory() as folder:
        bucket.download(stored(files[MANIFEST]), Path(folder, MANIFEST))
        return Corpus.open(Path(folder), full)

"""Moving data versions between a workspace and the bucket."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from svs.data.corpus import MANIFEST, Corpus, Manifest
from svs.data.versions import decoded_songs, remote, splits
from svs.data.versions.checkout import Checkout, in_pool
from svs.data.versions.index import describe_version, find_version, index_version, list_versions, open_version
from svs.data.versions.store import DvcStore, decoded_folder, file_md5, write_listing
from svs.errors import UserError
from svs.settings import StrictModel
from svs.storage.database import now
from svs.storage.files import write_document
from svs.workspace import Workspace


class TransferResult(StrictModel):
    version: str
    remote: str
    songs: int


def push(workspace: Workspace, version: str | None = None) -> TransferResult:
    """Put a version, by default the newest, in the bucket. Only the songs that it lacks are sent."""
    with remote.locked(workspace):
        return upload(workspace, version)


def upload(workspace: Workspace, version: str | None) -> TransferResult:
    """As `push`, for a caller that holds `remote.locked`."""
    address = remote.address(workspace)
    version = version or next((record.version for record in list_versions(workspace)), None)
    if version is None:
        raise UserError("There is no data version to push. Run `svs data prepare SOURCE`.")
    corpus = open_version(workspace, version)
    store = DvcStore(workspace)
    with store.disk_locked():
        Checkout(store, corpus.version).mend()  # a push reads DVC's cache, which may be a copy of its own
    record = describe_version(workspace, corpus.version)
    label = remote.VersionMetadata(
        source=record.source if record else corpus.version,
        created=record.created if record else now(),
        warnings=record.warnings if record else [],
        carved=splits.load_assignments(workspace),
    )
    remote.push(workspace, corpus.version, label)
    return TransferResult(version=corpus.version, remote=address, songs=len(corpus.songs()))


def pull(workspace: Workspace, version: str | None = None) -> TransferResult:
    """Fetch a version, by default the bucket's newest, and enter it in this workspace's index."""
    address = remote.address(workspace)
    remote_versions = remote.versions(workspace)
    if not remote_versions:
        raise UserError(f"{address} holds no data version. Run `svs data push` where one was prepared.")
    if version is None:
        found = max(remote_versions, key=lambda each: remote.read_metadata(workspace, each).created)
    elif (found := find_version(workspace, version) or "") not in remote_versions:
        raise UserError(
            f"{address} holds no data version {version!r}. It holds: {', '.join(remote_versions)}."
        )
    label = remote.read_metadata(workspace, found)
    corpus = open_version(workspace, found)
    if not describe_version(workspace, found):
        with DvcStore(workspace).locked():
            splits.save_assignments(workspace, label.carved)
            index_version(workspace, corpus, label.source, label.warnings, label.created)
    return TransferResult(version=found, remote=address, songs=len(corpus.songs()))


def is_partly_in_bucket(workspace: Workspace, manifest: Manifest) -> bool:
    """Whether a survey left songs of this corpus in the bucket, so that the store cannot take it."""
    return bool(workspace.bucket) and not all(in_pool(workspace, song) for song in manifest.songs)


def identify_in_bucket(workspace: Workspace, manifest: Manifest) -> str:
    """The version that `save_in_bucket` would give."""
    with _version_files(workspace, manifest) as (version, _):
        return version


def save_in_bucket(workspace: Workspace, manifest: Manifest, source: str, warnings: list[str]) -> str:
    """Make a version of the bucket's songs and the pool's, with no download.

    The caller holds `remote.locked` and the store's lock.
    """
    with _version_files(workspace, manifest) as (version, files):
        earlier = describe_version(workspace, version)
        created = earlier.created if earlier else now()
        label = remote.VersionMetadata(
            source=source, created=created, warnings=warnings, carved=splits.load_assignments(workspace)
        )
        remote.complete(workspace, version, files, label)
    corpus = Corpus(version, DvcStore(workspace).folder(version), manifest)
    return index_version(workspace, corpus, source, warnings, created).version


@contextmanager
def _version_files(workspace: Workspace, manifest: Manifest) -> Iterator[tuple[str, dict[str, Path]]]:
    """A corpus's version, and by its hash where each of its files would be on this disk."""
    known = {song.file: song.md5 for song in decoded_songs.read_rows(workspace).values()}
    pool = decoded_folder(workspace)
    md5s = {song.file: known[song.file] for song in manifest.songs}
    files = {md5: pool / file for file, md5 in md5s.items()}
    with TemporaryDirectory(prefix="svs-") as scratch:
        document = Path(scratch, MANIFEST)
        listing = Path(scratch, "listing")
        write_document(document, manifest.format, manifest.model_dump())
        md5s[MANIFEST] = file_md5(document)
        version = write_listing(listing, md5s)
        yield version, files | {md5s[MANIFEST]: document, f"{version}.dir": listing}

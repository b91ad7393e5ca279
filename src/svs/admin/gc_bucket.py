"""What the bucket holds that nothing needs. Only svs's own folders in it are looked at."""

import logging
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial

from svs.data.versions import remote
from svs.errors import UserError
from svs.storage import bucket
from svs.storage.objects import ObjectInfo, UnfinishedUpload
from svs.training.checkpoint import read_state
from svs.workspace import Workspace

log = logging.getLogger(__name__)

IN_USE_SECONDS = 24 * 3600  # a push from a machine with another database is known only by its fresh files

VERSIONS = "in the bucket: data versions that nothing refers to"
SONGS = "in the bucket: files in no data version"
CHECKPOINTS = "in the bucket: checkpoints of finished trainings"
REQUESTS = "in the bucket: files left by stopped trainings"
PARTS = "in the bucket: parts of interrupted uploads"


@dataclass(frozen=True)
class StoredObject:
    uri: str
    file: ObjectInfo

    @property
    def is_old(self) -> bool:
        return time.time() - self.file.written > IN_USE_SECONDS


def find_in_bucket(
    workspace: Workspace, needed_checkpoints: Collection[str], unused_versions: Collection[str] | None
) -> dict[str, list[StoredObject]]:
    """By kind, in an order that is safe to delete in. Data is left out if `unused_versions` is None."""
    checkpoints = _objects(f"{workspace.bucket}/checkpoints")
    return ({} if unused_versions is None else _data(workspace, unused_versions)) | {
        CHECKPOINTS: list(_finished(checkpoints, needed_checkpoints)),
        # A training that is resumed writes these again.
        REQUESTS: [found for found in _objects(f"{workspace.bucket}/orders") if found.is_old],
    }


def abandoned_uploads(workspace: Workspace) -> list[UnfinishedUpload]:
    """One without parts takes no space, and is left."""
    folders = [f"{workspace.bucket}/{folder}" for folder in ("checkpoints", "data", "orders")]
    try:
        uploads = [upload for folder in folders for upload in bucket.unfinished_uploads(folder)]
    except UserError as error:  # listing them takes a permission of its own
        log.warning("Interrupted uploads are left. %s", error)
        return []
    return [upload for upload in uploads if upload.written and time.time() - upload.written > IN_USE_SECONDS]


def _data(workspace: Workspace, unused: Collection[str]) -> dict[str, list[StoredObject]]:
    """Labels come first, so that no version is ever seen without all its files."""
    address = remote.address(workspace)
    files = {remote.hash_of(found.file.name): found for found in _objects(f"{address}/files/md5")}
    labels = {found.file.name.removesuffix(".json"): found for found in _objects(f"{address}/versions")}
    damaged = sorted(v for v in labels if v not in unused and f"{v}.dir" not in files)
    if damaged:
        log.warning("The bucket's data is all kept, as it has lost the list of %s's files.", damaged[0])
        return {}
    hashes = {v: remote.hashes(workspace, v) for v in labels if f"{v}.dir" in files}
    kept = {name for version, names in hashes.items() if version not in unused for name in names}
    labelled = {name for names in hashes.values() for name in names}
    return {
        VERSIONS: [label for version, label in labels.items() if version in unused],
        SONGS: [
            found for name, found in files.items() if name not in kept and (name in labelled or found.is_old)
        ],
    }


def _finished(checkpoints: list[StoredObject], needed: Collection[str]) -> Iterator[StoredObject]:
    for found in checkpoints:
        key, _, suffix = found.file.name.partition(".")
        if suffix != "safetensors" or key in needed:
            continue
        try:
            if read_state(partial(bucket.read_bytes, found.uri), found.uri).finished:
                yield found
        except UserError:  # damaged, or of a newer format: for a person to judge
            continue


def _objects(prefix: str) -> list[StoredObject]:
    return [StoredObject(f"{prefix}/{file.name}", file) for file in bucket.list_files(prefix)]

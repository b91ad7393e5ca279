"""Data versions in the bucket. `data/` is DVC's remote, and `data/versions/` lists the complete ones.

A version's label is written after its files, so an interrupted push is never visible.
"""

import json
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from svs.data.corpus import Split
from svs.data.versions.store import DvcStore, listed_hashes
from svs.errors import UserError
from svs.settings import StrictModel
from svs.storage import bucket
from svs.storage.files import check_format
from svs.storage.locks import confirm_leases, lock
from svs.workspace import Workspace

FORMAT = 1


class VersionMetadata(StrictModel):
    """What a machine with another database needs beside the files."""

    source: str
    created: str
    warnings: list[str]
    carved: dict[str, Split]  # so that the songs keep their splits there too


def address(workspace: Workspace) -> str:
    if not workspace.bucket:
        raise UserError("No bucket is named. Set SVS_BUCKET to gs://BUCKET/PREFIX or s3://BUCKET/PREFIX.")
    return f"{workspace.bucket}/data"


def locked(workspace: Workspace) -> AbstractContextManager[None]:
    """Keep `svs gc` from the bucket's data while relying on it. Take this before the store's lock."""
    return lock(workspace, "the bucket's data") if workspace.bucket else nullcontext()


def versions(workspace: Workspace) -> list[str]:
    """The versions in the bucket, if one is configured."""
    if not workspace.bucket:
        return []
    return [file.name.removesuffix(".json") for file in bucket.list_files(f"{address(workspace)}/versions")]


def has(workspace: Workspace, version: str) -> bool:
    if not workspace.bucket:
        return False
    return bucket.exists(_label_uri(workspace, version))


def push(workspace: Workspace, version: str, label: VersionMetadata) -> None:
    """Upload what the bucket lacks of a version in the store, or holds with other bytes."""
    store = DvcStore(workspace)
    url = address(workspace)
    with store.disk_locked():
        hashes = store.hashes(version)
        to_upload = _missing_or_corrupt(url, hashes)
        if to_upload:
            # DVC trusts any file that is there, and takes the list of files as proof of them all.
            for name in [name for name in (hashes[0], *to_upload) if to_upload.get(name, True)]:
                bucket.delete(file_uri(url, name))
            store.push(version, url)
            if _missing_or_corrupt(url, hashes):
                raise UserError(f"{store.root} has lost files of {version}. Prepare its source again.")
    _write_label(workspace, version, label)


def complete(workspace: Workspace, version: str, files: Mapping[str, Path], label: VersionMetadata) -> None:
    """Upload what the bucket lacks of a version that is in no store. `files` has each file's path by hash.

    A file that the bucket has need not exist at its path.
    """
    url = address(workspace)
    missing = {name: files[name] for name in _missing_or_corrupt(url, list(files)) if files[name].exists()}
    listing = missing.pop(f"{version}.dir", None)
    bucket.upload_files({file_uri(url, name): path for name, path in missing.items()})
    if listing:  # last, as DVC takes it as proof of all the rest
        bucket.upload(listing, file_uri(url, f"{version}.dir"))
    if _missing_or_corrupt(url, list(files)):
        raise UserError(f"{url} lost files of {version} while it was prepared. Run the command again.")
    _write_label(workspace, version, label)


def intact_files(workspace: Workspace, names: list[str]) -> set[str]:
    """Those of the hashes whose files the bucket holds, with the right bytes."""
    return set(names) - _missing_or_corrupt(address(workspace), names).keys()


def hashes(workspace: Workspace, version: str) -> list[str]:
    """As `Store.hashes`, of a version in the bucket."""
    uri = file_uri(address(workspace), f"{version}.dir")
    try:
        return listed_hashes(version, bucket.read_bytes(uri))
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{uri} is damaged. Run `svs data push {version}` where it is whole.") from error


def hash_of(name: str) -> str:
    """The hash of a file that was listed below `files/md5`."""
    return name.replace("/", "")


def file_uri(url: str, name: str) -> str:
    return f"{url}/files/md5/{name[:2]}/{name[2:]}"


def _write_label(workspace: Workspace, version: str, label: VersionMetadata) -> None:
    confirm_leases()
    bucket.write_bytes(_label_uri(workspace, version), json.dumps({"format": FORMAT, **dict(label)}).encode())


def _missing_or_corrupt(url: str, hashes: list[str]) -> dict[str, bool]:
    """The hashes that are missing from the remote (False) or corrupt there (True)."""
    listed = {hash_of(file.name): file.md5 for file in bucket.list_files(f"{url}/files/md5")}
    doubtful = [name for name in hashes if name in listed and _differs(name, listed[name])]
    md5s = bucket.in_parallel(lambda name: bucket.md5_of(file_uri(url, name)), doubtful)
    corrupt = {name for name, md5 in zip(doubtful, md5s, strict=True) if _differs(name, md5)}
    return {name: name in corrupt for name in hashes if name in corrupt or name not in listed}


def _differs(name: str, md5: str | None) -> bool:
    return md5 not in (None, name.removesuffix(".dir"))


def read_metadata(workspace: Workspace, version: str) -> VersionMetadata:
    uri = _label_uri(workspace, version)
    try:
        body: dict[str, Any] = json.loads(bucket.read_bytes(uri))
        check_format(body.pop("format"), FORMAT, uri)
        return VersionMetadata.model_validate(body)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{uri} is damaged. Run `svs data push {version}` where it was prepared.") from error


def _label_uri(workspace: Workspace, version: str) -> str:
    return f"{address(workspace)}/versions/{version}.json"

"""Files in a bucket, by `gs://bucket/name` or `s3://bucket/name`. A write appears whole or not at all.

Each call waits out a short outage of the store, and raises `BucketUnreachableError` in a long one.
"""

import io
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path, PurePosixPath
from typing import IO, TypeVar

from svs.errors import UserError
from svs.storage.files import atomic_file, atomic_folder
from svs.storage.objects import (
    ABSENT,
    BucketUnreachableError,
    Generation,
    ObjectInfo,
    ObjectStore,
    UnfinishedUpload,
    split,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

TRANSFERS = 8  # at once; Google's client keeps ten connections
OUTAGE_SECONDS = 120.0
POLL_SECONDS = 1.0

_patience: ContextVar[float] = ContextVar("patience")


@contextmanager
def waiting_up_to(seconds: float) -> Iterator[None]:
    """In place of `OUTAGE_SECONDS`, for the calls that this thread makes in the block."""
    token = _patience.set(seconds)
    try:
        yield
    finally:
        _patience.reset(token)


def exists(uri: str) -> bool:
    """Whether there is a file of just this name."""
    return bool(split(uri)[1]) and generation_of(uri) != ABSENT


def list_files(uri: str) -> list[ObjectInfo]:
    """Every file below the prefix `uri`, by name."""
    return _call(uri, lambda store: store.list_files(uri))


def generation_of(uri: str) -> Generation:
    """`ABSENT` if there is no such file."""
    return _call(uri, lambda store: store.generation_of(uri))


def md5_of(uri: str) -> str | None:
    """In hex, if the store knows it."""
    return _call(uri, lambda store: store.md5_of(uri))


def read_bytes(uri: str, first: int | None = None) -> bytes:
    """The whole file, or only its `first` bytes."""
    return _call(uri, lambda store: store.read_bytes(uri, first))


def open_ranges(uri: str) -> AbstractContextManager[IO[bytes]]:
    """The file, of which only the ranges that are read are downloaded."""
    return _store(uri).open_ranges(uri)


def write_bytes(uri: str, content: bytes, generation: Generation | None = None) -> bool:
    """As `upload`."""
    return _call(uri, lambda store: store.upload(io.BytesIO(content), len(content), uri, generation))


def upload(path: Path, uri: str, generation: Generation | None = None) -> bool:
    """With a `generation`, only that one is replaced. False if the file has another by now."""

    def send(store: ObjectStore) -> bool:
        with path.open("rb") as file:
            return store.upload(file, os.fstat(file.fileno()).st_size, uri, generation)

    return _call(uri, send)


def upload_files(paths: Mapping[str, Path]) -> None:
    """Upload each path to the address that is its key, several at once."""
    in_parallel(lambda uri: upload(paths[uri], uri), paths)


def download(uri: str, path: Path, generation: Generation | None = None) -> None:
    """With a `generation`, the file must still be the one that was listed."""
    with atomic_file(path) as draft:
        _call(uri, lambda store: store.download(uri, draft, generation))


def delete(uri: str, generation: Generation | None = None) -> None:
    """Delete a file, if it is there. With a `generation`, one that was written since is kept."""
    _call(uri, lambda store: store.delete(uri, generation))


def unfinished_uploads(uri: str) -> list[UnfinishedUpload]:
    """Those below the prefix `uri`, whether they were killed or are still under way."""
    return _call(uri, lambda store: store.unfinished_uploads(uri))


def abort(upload: UnfinishedUpload) -> None:
    _call(upload.uri, lambda store: store.abort(upload))


def upload_folder(folder: Path, uri: str, marker: str) -> None:
    """Make the prefix `uri` a copy of `folder`. The file `marker` is there only while all the rest is."""
    uri = uri.rstrip("/")
    names = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    delete(f"{uri}/{marker}")
    in_parallel(lambda name: delete(f"{uri}/{name}"), {file.name for file in list_files(uri)} - names)
    in_parallel(lambda name: upload(folder / name, f"{uri}/{name}"), names - {marker})
    upload(folder / marker, f"{uri}/{marker}")


def download_folder(uri: str, folder: Path, marker: str | None = None) -> None:
    """Replace `folder` with the files below `uri`, which count as incomplete without `marker`."""
    uri = uri.rstrip("/")
    names = [file.name for file in list_files(uri)]
    if not names or (marker and marker not in names):
        raise UserError(f"{uri} holds no {marker or 'files'}. Check the address, or upload it again.")
    for name in names:
        if name.startswith("/") or ".." in PurePosixPath(name).parts:
            raise UserError(f"{uri}/{name} cannot be a file's name inside a folder. Rename it.")
    with atomic_folder(folder) as draft:
        in_parallel(lambda name: download(f"{uri}/{name}", draft / name), names)


def in_parallel(request: Callable[[str], T], names: Iterable[str]) -> list[T]:
    with ThreadPoolExecutor(TRANSFERS) as pool:
        return list(pool.map(request, names))


def _call(uri: str, request: Callable[[ObjectStore], T]) -> T:
    """`request` may be repeated. The wait starts at its first failure, which may be late in a transfer."""
    store = _store(uri)
    patience = _patience.get(OUTAGE_SECONDS)
    failed_at = None
    while True:
        try:
            return request(store)
        except BucketUnreachableError as error:
            if failed_at is None and patience:
                log.warning("Waiting for the bucket. %s", error)
            failed_at = failed_at or time.monotonic()
            if time.monotonic() >= failed_at + patience:
                raise
        time.sleep(POLL_SECONDS)


def _store(uri: str) -> ObjectStore:
    """Each client is slow to import, and most laptops need neither."""
    split(uri)
    if uri.startswith("s3://"):
        from svs.storage import s3

        return s3
    from svs.storage import gcs

    return gcs

"""Files on Google Cloud Storage, by `gs://bucket/name`. Object writes are atomic."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO, TypeVar

from google.api_core import exceptions as api
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import GoogleAuthError
from google.cloud.storage import Blob, Client
from google.cloud.storage.exceptions import InvalidResponse

from svs.errors import UserError
from svs.storage.files import atomic_file, atomic_folder

T = TypeVar("T")

SCHEME = "gs://"
RANGE_BYTES = 2**18
TRANSFERS = 8  # at once; the client keeps ten connections


@dataclass(frozen=True)
class ObjectInfo:
    name: str  # below the prefix that was listed
    size: int
    checksum: str  # CRC32C, which every object has
    generation: int  # new with every write
    md5: str | None  # in base64; an object that was composed of others has none
    written: float  # in seconds since the epoch


def client() -> Client:
    """With Google's default credentials, or with none for the emulator at STORAGE_EMULATOR_HOST."""
    return _connect(os.environ.get("STORAGE_EMULATOR_HOST"))


@cache
def _connect(emulator: str | None) -> Client:
    if emulator:
        return Client(None, AnonymousCredentials(), client_options={"api_endpoint": emulator})
    return Client(None)


def split(uri: str) -> tuple[str, str]:
    """The bucket, and the name or prefix within it. `?` and `#` are part of a name, as they are on GCS."""
    bucket, _, name = uri.removeprefix(SCHEME).partition("/")
    if not (uri.startswith(SCHEME) and bucket[:1].isalnum() and bucket[-1].isalnum()):
        raise UserError(f"{uri!r} is not an address on Cloud Storage. Write it as gs://BUCKET/PREFIX.")
    return bucket, name.rstrip("/")


def exists(uri: str) -> bool:
    """Whether there is a file of just this name."""
    with _translate_errors(uri):
        return bool(split(uri)[1]) and _blob(uri).exists()


def list_files(uri: str) -> list[ObjectInfo]:
    """Every file below the prefix `uri`, by name."""
    bucket, prefix = split(uri)
    prefix += "/" if prefix else ""
    with _translate_errors(uri):
        blobs = [blob for blob in client().list_blobs(bucket, prefix=prefix) if not blob.name.endswith("/")]
    return [
        ObjectInfo(
            b.name.removeprefix(prefix), b.size, b.crc32c, b.generation, b.md5_hash, b.updated.timestamp()
        )
        for b in blobs
    ]


def generation_of(uri: str) -> int:
    """0 if there is no such file, as Cloud Storage's preconditions put it."""
    with _translate_errors(uri), suppress(api.NotFound):
        (blob := _blob(uri)).reload()
        return blob.generation
    return 0


def read_bytes(uri: str, first: int | None = None) -> bytes:
    """The whole file, or only its `first` bytes."""
    with _translate_errors(uri):
        return _blob(uri).download_as_bytes(**({"start": 0, "end": first - 1} if first else {}))


@contextmanager
def open_ranges(uri: str) -> Iterator[IO[bytes]]:
    """The file, of which only the ranges that are read are downloaded."""
    with _translate_errors(uri), _blob(uri).open("rb", chunk_size=RANGE_BYTES) as file:
        yield file


def write_bytes(uri: str, content: bytes) -> None:
    with _translate_errors(uri):
        _blob(uri).upload_from_string(content)


def upload(path: Path, uri: str, generation: int | None = None) -> bool:
    """With a `generation`, only that one is replaced. False if the file has another by now."""
    with _translate_errors(uri), suppress(api.PreconditionFailed):
        _blob(uri).upload_from_filename(str(path), if_generation_match=generation)
        return True
    return False


def upload_files(paths: Mapping[str, Path]) -> None:
    """Upload each path to the address that is its key, several at once."""
    _in_parallel(lambda uri: upload(paths[uri], uri), paths)


def download(uri: str, path: Path, generation: int | None = None) -> None:
    """With a `generation`, the file must still be the one that was listed."""
    with _translate_errors(uri), atomic_file(path) as draft:
        (blob := _blob(uri)).download_to_filename(str(draft))
        if generation not in (None, blob.generation):
            raise UserError(f"{uri} changed while it was read. Run the command again once it is written.")


def delete(uri: str, generation: int | None = None) -> None:
    """Delete a file, if it is there. With a `generation`, one that was written since is kept."""
    with _translate_errors(uri), suppress(api.NotFound, api.PreconditionFailed):
        _blob(uri).delete(if_generation_match=generation)


def upload_folder(folder: Path, uri: str, marker: str) -> None:
    """Make the prefix `uri` a copy of `folder`. The file `marker` is there only while all the rest is."""
    uri = uri.rstrip("/")
    names = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    delete(f"{uri}/{marker}")
    _in_parallel(lambda name: delete(f"{uri}/{name}"), {file.name for file in list_files(uri)} - names)
    _in_parallel(lambda name: upload(folder / name, f"{uri}/{name}"), names - {marker})
    upload(folder / marker, f"{uri}/{marker}")


def download_folder(uri: str, folder: Path, marker: str | None = None) -> None:
    """Replace `folder` with the files below `uri`, which count as incomplete without `marker`."""
    uri, names = uri.rstrip("/"), [file.name for file in list_files(uri)]
    if not names or (marker and marker not in names):
        raise UserError(f"{uri} holds no {marker or 'files'}. Check the address, or upload it again.")
    for name in names:
        if name.startswith("/") or ".." in PurePosixPath(name).parts:
            raise UserError(f"{uri}/{name} cannot be a file's name inside a folder. Rename it.")
    with atomic_folder(folder) as draft:
        _in_parallel(lambda name: download(f"{uri}/{name}", draft / name), names)


def _blob(uri: str) -> Blob:
    bucket, name = split(uri)
    return client().bucket(bucket).blob(name)


def _in_parallel(transfer: Callable[[T], object], items: Iterable[T]) -> None:
    with ThreadPoolExecutor(TRANSFERS) as pool:
        list(pool.map(transfer, items))


@contextmanager
def _translate_errors(uri: str) -> Iterator[None]:
    """The client has already retried transient errors."""
    try:
        yield
    except api.NotFound as error:
        raise UserError(f"{uri} does not exist. Check the bucket's name and the path.") from error
    except (api.Forbidden, api.Unauthorized) as error:
        raise UserError(
            f"Access to {uri} was refused. Give this account the role Storage Object User on the bucket."
        ) from error
    except GoogleAuthError as error:
        raise UserError(
            f"There are no working Google credentials for {uri}. "
            "Run `gcloud auth application-default login`, or on GKE set up Workload Identity."
        ) from error
    except (api.GoogleAPIError, InvalidResponse) as error:
        raise UserError(
            f"Cloud Storage failed at {uri} ({error}). Check the network and try again."
        ) from error

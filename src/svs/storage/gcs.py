"""Google Cloud Storage, as an `ObjectStore`."""

import base64
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO

import requests
from google.api_core import exceptions as api
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import GoogleAuthError
from google.cloud.storage import Blob, Client
from google.cloud.storage.exceptions import InvalidResponse

from svs.errors import UserError
from svs.storage.objects import (
    ABSENT,
    PAGE,
    PART_BYTES,
    RANGE_BYTES,
    BucketUnreachableError,
    Generation,
    ObjectInfo,
    UnfinishedUpload,
    changed,
    not_found,
    split,
    split_prefix,
)

OUTAGES = (api.RetryError, api.ServerError, api.TooManyRequests, InvalidResponse, requests.RequestException)


def client() -> Client:
    """With Google's default credentials, or with none for the emulator at STORAGE_EMULATOR_HOST."""
    return _connect(os.environ.get("STORAGE_EMULATOR_HOST"))


@cache
def _connect(emulator: str | None) -> Client:
    if emulator:
        return Client(None, AnonymousCredentials(), client_options={"api_endpoint": emulator})
    return Client(None)


def list_files(uri: str) -> list[ObjectInfo]:
    bucket, prefix = split_prefix(uri)
    with _translate_errors(uri):
        return [
            ObjectInfo(
                name=blob.name.removeprefix(prefix),
                size=blob.size,
                checksum=blob.crc32c,
                generation=blob.generation,
                written=blob.updated.timestamp(),
                md5=_md5(blob),
            )
            for blob in client().list_blobs(bucket, prefix=prefix, page_size=PAGE)
            if not blob.name.endswith("/")
        ]


def generation_of(uri: str) -> Generation:
    with _translate_errors(uri), suppress(api.NotFound):
        blob = _blob(uri)
        blob.reload()
        return blob.generation
    return ABSENT


def md5_of(uri: str) -> str | None:
    with _translate_errors(uri):
        blob = _blob(uri)
        blob.reload()
        return _md5(blob)


def read_bytes(uri: str, first: int | None) -> bytes:
    with _translate_errors(uri):
        return _blob(uri).download_as_bytes(**({"start": 0, "end": first - 1} if first else {}))


@contextmanager
def open_ranges(uri: str) -> Iterator[IO[bytes]]:
    with _translate_errors(uri), _blob(uri).open("rb", chunk_size=RANGE_BYTES) as file:
        yield file


def download(uri: str, path: Path, generation: Generation | None) -> None:
    with _translate_errors(uri):
        blob = _blob(uri)
        blob.download_to_filename(str(path))
    if generation not in (None, blob.generation):
        raise changed(uri)


def upload(file: IO[bytes], size: int, uri: str, generation: Generation | None) -> bool:
    with _translate_errors(uri), suppress(api.PreconditionFailed):
        blob = _blob(uri)
        blob.chunk_size = PART_BYTES
        blob.upload_from_file(file, size=size, if_generation_match=generation)
        return True
    return False


def delete(uri: str, generation: Generation | None) -> None:
    with _translate_errors(uri), suppress(api.NotFound, api.PreconditionFailed):
        _blob(uri).delete(if_generation_match=generation)


def unfinished_uploads(uri: str) -> list[UnfinishedUpload]:
    """None are listed: Cloud Storage lets a resumable upload expire by itself."""
    return []


def abort(upload: UnfinishedUpload) -> None:
    raise ValueError(f"Cloud Storage did not list {upload}.")


def _blob(uri: str) -> Blob:
    bucket, name = split(uri)
    return client().bucket(bucket).blob(name)


def _md5(blob: Blob) -> str | None:
    """An object that was composed of others has none."""
    return base64.b64decode(blob.md5_hash).hex() if blob.md5_hash else None


@contextmanager
def _translate_errors(uri: str) -> Iterator[None]:
    try:
        yield
    except api.NotFound as error:
        raise not_found(uri) from error
    except (api.Forbidden, api.Unauthorized) as error:
        raise UserError(
            f"Access to {uri} was refused. Give this account the role Storage Object User on the bucket."
        ) from error
    except GoogleAuthError as error:
        raise UserError(
            f"There are no working Google credentials for {uri}. "
            "Run `gcloud auth application-default login`, or on GKE set up Workload Identity."
        ) from error
    except (*OUTAGES, api.GoogleAPIError) as error:
        kind = BucketUnreachableError if isinstance(error, OUTAGES) else UserError
        raise kind(f"Cloud Storage failed at {uri} ({error}). Check the network and try again.") from error

"""What svs asks of an object store, and the words that all stores share."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Protocol

from svs.errors import TransientError, UserError
from svs.workspace import BUCKET_FORMS, in_bucket

# It tells one write of a file from the next, and means something only to the store that gave it.
Generation = int | str
ABSENT: Generation = 0  # that of a file which does not exist

PAGE = 1000  # files in one reply of a listing, which is the most that either store gives
RANGE_BYTES = 2**18
PART_BYTES = 2**24  # a larger file is uploaded in parts, so it is never all in memory


@dataclass(frozen=True)
class ObjectInfo:
    name: str  # below the prefix that was listed
    size: int
    checksum: str  # Cloud Storage's CRC32C, or S3's ETag
    generation: Generation
    written: float  # in seconds since the epoch
    md5: str | None  # in hex, if the listing has it. Confirm with `md5_of` that it differs from another.


@dataclass(frozen=True)
class UnfinishedUpload:
    """The parts that a killed upload left. They are in no listing, but take up space."""

    uri: str
    id: str
    written: float | None  # its last part, in seconds since the epoch; None if it has none
    size: int

    def __str__(self) -> str:
        return f"{self.uri} (upload {self.id})"


class BucketUnreachableError(TransientError):
    """The store does not answer, or fails for a reason of its own."""


class ObjectStore(Protocol):
    """The modules `gcs` and `s3`. `svs.storage.bucket` says what each function does."""

    def list_files(self, uri: str) -> list[ObjectInfo]: ...
    def generation_of(self, uri: str) -> Generation: ...
    def md5_of(self, uri: str) -> str | None: ...
    def read_bytes(self, uri: str, first: int | None) -> bytes: ...
    def open_ranges(self, uri: str) -> AbstractContextManager[IO[bytes]]: ...
    def download(self, uri: str, path: Path, generation: Generation | None) -> None: ...
    def upload(self, file: IO[bytes], size: int, uri: str, generation: Generation | None) -> bool: ...
    def delete(self, uri: str, generation: Generation | None) -> None: ...
    def unfinished_uploads(self, uri: str) -> list[UnfinishedUpload]: ...
    def abort(self, upload: UnfinishedUpload) -> None: ...


def split(uri: str) -> tuple[str, str]:
    """The bucket, and the name or prefix within it. `?` and `#` are part of a name."""
    bucket, _, name = uri.partition("://")[2].partition("/")
    if not (in_bucket(uri) and bucket[:1].isalnum() and bucket[-1].isalnum()):
        raise UserError(f"{uri!r} is not an address in a bucket. Write it as {BUCKET_FORMS}.")
    return bucket, name.rstrip("/")


def split_prefix(uri: str) -> tuple[str, str]:
    """The bucket, and what the names below `uri` start with."""
    bucket, name = split(uri)
    return bucket, f"{name}/" if name else ""


def not_found(uri: str) -> UserError:
    return UserError(f"{uri} does not exist. Check the bucket's name and the path.")


def changed(uri: str) -> UserError:
    return UserError(f"{uri} changed while it was read. Run the command again once it is written.")

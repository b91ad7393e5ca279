"""Amazon S3, or the server at AWS_ENDPOINT_URL, as an `ObjectStore`.

S3 numbers no writes, so a generation is a file's ETag with the second in which it was written.
"""

import base64
import hashlib
import io
import math
import os
import re
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import boto3
from boto3.exceptions import RetriesExceededError
from botocore import exceptions as aws
from botocore.config import Config
from s3transfer.exceptions import S3DownloadFailedError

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

MAX_PARTS = 10_000  # S3's limit
PARTS_AT_ONCE = 4
CONFIG = Config(
    connect_timeout=10,
    max_pool_connections=32,
    retries={"mode": "standard"},
    # Uploads carry Content-MD5, which other servers than Amazon's know too.
    request_checksum_calculation="when_required",
)
OUTAGES = (aws.ConnectionError, aws.HTTPClientError, aws.IncompleteReadError, RetriesExceededError)


def client() -> Any:
    """With the credentials, region and endpoint that the AWS SDK finds."""
    return _connect(frozenset(item for item in os.environ.items() if item[0].startswith("AWS_")))


@cache
def _connect(variables: frozenset[tuple[str, str]]) -> Any:
    """The SDK reads the `variables` by itself. They are here so that others give another client."""
    try:
        return boto3.Session().client("s3", config=CONFIG)
    except ValueError as error:
        raise UserError(
            f"S3 cannot be used ({error}). Write AWS_ENDPOINT_URL as https://HOST or http://HOST:PORT, "
            "and AWS_DEFAULT_REGION as a region's name."
        ) from None


def list_files(uri: str) -> list[ObjectInfo]:
    bucket, prefix = split_prefix(uri)
    with _translate_errors(uri):
        paginator = client().get_paginator("list_objects_v2")
        files = [
            ObjectInfo(
                name=entry["Key"].removeprefix(prefix),
                size=entry["Size"],
                checksum=entry["ETag"].strip('"'),
                generation=_generation(entry),
                written=entry["LastModified"].timestamp(),
                md5=_md5(entry),
            )
            for page in paginator.paginate(Bucket=bucket, Prefix=prefix, MaxKeys=PAGE)
            for entry in page.get("Contents", [])
            if not entry["Key"].endswith("/")
        ]
    return sorted(files, key=lambda file: file.name)  # not every server does


def generation_of(uri: str) -> Generation:
    with _translate_errors(uri), _ignoring(404):
        return _generation(client().head_object(**_key(uri)))
    return ABSENT


def md5_of(uri: str) -> str | None:
    with _translate_errors(uri):
        head = client().head_object(**_key(uri))
    # Under a KMS key an ETag looks like an MD5 and is none. A listing does not show that.
    return None if head.get("ServerSideEncryption", "").startswith("aws:kms") else _md5(head)


def read_bytes(uri: str, first: int | None) -> bytes:
    span = {"Range": f"bytes=0-{min(first, 2**62) - 1}"} if first else {}
    with _translate_errors(uri), _ignoring(416):  # an empty file has no range
        return client().get_object(**_key(uri), **span)["Body"].read()
    return b""


@contextmanager
def open_ranges(uri: str) -> Iterator[IO[bytes]]:
    with _translate_errors(uri), io.BufferedReader(_Ranges(uri), RANGE_BYTES) as file:
        yield file


def download(uri: str, path: Path, generation: Generation | None) -> None:
    with _translate_errors(uri), path.open("wb") as file:
        client().download_fileobj(*split(uri), file)
    if generation is not None and _etag(generation_of(uri)) != _etag(generation):
        raise changed(uri)


def upload(file: IO[bytes], size: int, uri: str, generation: Generation | None) -> bool:
    if generation is None:
        condition = {}
    elif generation == ABSENT:
        condition = {"IfNoneMatch": "*"}
    else:
        condition = {"IfMatch": _etag(generation)}
    with _translate_errors(uri):
        try:
            if size > PART_BYTES:
                _upload_in_parts(file, size, uri, condition)
            else:
                client().put_object(**_key(uri), **_body(file.read()), **condition)
        except aws.ClientError as error:
            # 409 is for a write at the same moment, and NoSuchKey for a file that was deleted since.
            if condition and (_status(error) in (409, 412) or _code(error) == "NoSuchKey"):
                return False
            raise
    return True


def _upload_in_parts(file: IO[bytes], size: int, uri: str, condition: Mapping[str, str]) -> None:
    """boto3's own `upload_file` takes no condition."""
    part_bytes = max(PART_BYTES, math.ceil(size / MAX_PARTS))
    upload_id = client().create_multipart_upload(**_key(uri))["UploadId"]
    target = _key(uri) | {"UploadId": upload_id}
    reading = threading.Lock()

    def send(number: int) -> dict[str, Any]:
        with reading:
            file.seek((number - 1) * part_bytes)
            content = file.read(part_bytes)
        reply = client().upload_part(**target, PartNumber=number, **_body(content))
        return {"PartNumber": number, "ETag": reply["ETag"]}

    try:
        with ThreadPoolExecutor(PARTS_AT_ONCE) as pool:
            parts = list(pool.map(send, range(1, math.ceil(size / part_bytes) + 1)))
        client().complete_multipart_upload(**target, MultipartUpload={"Parts": parts}, **condition)
    except BaseException:
        with suppress(aws.ClientError, aws.BotoCoreError):  # `svs gc` finds the parts then
            client().abort_multipart_upload(**target)
        raise


def delete(uri: str, generation: Generation | None) -> None:
    # The condition alone would not keep a file that was written again with the same bytes.
    if generation is not None and generation_of(uri) != generation:
        return
    condition = {"IfMatch": _etag(generation)} if generation else {}
    with _translate_errors(uri), _ignoring(404, 409, 412):
        client().delete_object(**_key(uri), **condition)


def unfinished_uploads(uri: str) -> list[UnfinishedUpload]:
    bucket, prefix = split_prefix(uri)
    with _translate_errors(uri):
        pages = client().get_paginator("list_multipart_uploads").paginate(Bucket=bucket, Prefix=prefix)
        return [_unfinished(bucket, entry) for page in pages for entry in page.get("Uploads", [])]


def _unfinished(bucket: str, entry: Mapping[str, Any]) -> UnfinishedUpload:
    uri = f"s3://{bucket}/{entry['Key']}"
    parts = []
    with _ignoring(404):  # it has ended since
        pages = client().get_paginator("list_parts").paginate(**_key(uri), UploadId=entry["UploadId"])
        parts = [part for page in pages for part in page.get("Parts", [])]
    written = max((part["LastModified"].timestamp() for part in parts), default=None)
    return UnfinishedUpload(uri, entry["UploadId"], written, sum(part["Size"] for part in parts))


def abort(upload: UnfinishedUpload) -> None:
    with _translate_errors(upload.uri), _ignoring(404):
        client().abort_multipart_upload(**_key(upload.uri), UploadId=upload.id)


class _Ranges(io.RawIOBase):
    """A file of which each read is one request."""

    def __init__(self, uri: str) -> None:
        self._key = _key(uri)
        head = client().head_object(**self._key)
        self._size = head["ContentLength"]
        self._etag = head["ETag"]
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        end = min(self._position + len(buffer), self._size)
        if end <= self._position:
            return 0
        reply = client().get_object(
            **self._key, Range=f"bytes={self._position}-{end - 1}", IfMatch=self._etag
        )
        content = reply["Body"].read()
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def _key(uri: str) -> dict[str, str]:
    bucket, name = split(uri)
    return {"Bucket": bucket, "Key": name}


def _body(content: bytes) -> dict[str, Any]:
    digest = hashlib.md5(content, usedforsecurity=False).digest()
    return {"Body": content, "ContentMD5": base64.b64encode(digest).decode()}


def _generation(entry: Mapping[str, Any]) -> str:
    return f"{entry['ETag']} {int(entry['LastModified'].timestamp())}"


def _etag(generation: Generation) -> str:
    return str(generation).partition(" ")[0]


def _md5(entry: Mapping[str, Any]) -> str | None:
    """The ETag of a file that was uploaded in parts has another form."""
    etag = entry["ETag"].strip('"')
    return etag if re.fullmatch("[0-9a-f]{32}", etag) else None


def _status(error: aws.ClientError) -> int:
    return error.response["ResponseMetadata"]["HTTPStatusCode"]


def _code(error: aws.ClientError) -> str:
    return error.response.get("Error", {}).get("Code", "")


@contextmanager
def _ignoring(*statuses: int) -> Iterator[None]:
    try:
        yield
    except aws.ClientError as error:
        if _status(error) not in statuses:
            raise


@contextmanager
def _translate_errors(uri: str) -> Iterator[None]:
    try:
        yield
    except aws.ClientError as error:
        raise _refusal(uri, error) from error
    except S3DownloadFailedError as error:
        raise changed(uri) from error
    except aws.SSLError as error:
        raise UserError(
            f"There is no trusted connection to {uri} ({error}). "
            "Check AWS_ENDPOINT_URL, and name its authority's certificate in AWS_CA_BUNDLE."
        ) from error
    except OUTAGES as error:
        raise BucketUnreachableError(
            f"S3 does not answer at {uri}. Check the network, and AWS_ENDPOINT_URL."
        ) from error
    except aws.ParamValidationError as error:
        raise UserError(f"{uri!r} is not an address on S3. Check the bucket's name and the path.") from error
    except aws.BotoCoreError as error:
        raise UserError(
            f"There are no working AWS credentials for {uri} ({error}). Set AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or on EKS give the service account a role."
        ) from error


def _refusal(uri: str, error: aws.ClientError) -> UserError:
    status = _status(error)
    code = _code(error)
    if status == 404 and code != "NoSuchUpload":
        return not_found(uri)
    if status == 412:
        return changed(uri)
    if status in (401, 403):
        return UserError(
            f"Access to {uri} was refused ({code}). Check the AWS credentials, and that they may list the "
            "bucket and its uploads, and get, put and delete its objects."
        )
    if status == 501:
        return UserError(f"The server of {uri} lacks a part of S3 that svs needs ({error}). Upgrade it.")
    if status >= 500 or status in (408, 429) or code in ("RequestTimeout", "NoSuchUpload"):
        return BucketUnreachableError(f"S3 failed at {uri} ({code}). Check the server, and its free space.")
    return UserError(f"S3 refused {uri} ({error}). Check AWS_ENDPOINT_URL and AWS_DEFAULT_REGION.")

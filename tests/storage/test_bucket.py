"""What svs relies on in a store, on the emulator of Cloud Storage and on a real S3 server."""

import filecmp
import hashlib
import io
import os
import secrets
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from svs.errors import UserError, is_transient
from svs.storage import bucket, gcs, s3
from svs.storage.objects import ABSENT, PART_BYTES, BucketUnreachableError
from tests.cluster.services import bucket_root, only_s3, wait_for

in_one_or_more_parts = pytest.mark.parametrize("size", [10, PART_BYTES + 10], ids=["whole", "in parts"])


@pytest.fixture
def prefix(storage, monkeypatch):
    for name, value in storage.environment.items():
        monkeypatch.setenv(name, value)
    return f"{bucket_root(storage)}/{secrets.token_hex(4)}"


@pytest.fixture
def beyond_the_emulator(prefix, request):
    """Call it where Cloud Storage's emulator is known to take a condition and ignore it."""
    mark = pytest.mark.xfail(
        prefix.startswith("gs://"), reason="the emulator ignores this condition", strict=True
    )
    return lambda: request.applymarker(mark)


def random_file(size):
    path = Path(secrets.token_hex(4))
    path.write_bytes(os.urandom(size))
    return path


def write(folder, files):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)
    return Path(folder)


def read(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def test_downloading_a_folder_returns_exactly_the_latest_upload(prefix):
    files = {"done": b"2", "naïve song #1?/50% a+b.wav": bytes(9_000_000), "empty": b""}
    bucket.upload_folder(write("first", {"done": b"1", "stale": b"x"}), f"{prefix}/model", "done")
    bucket.write_bytes(f"{prefix}/model-2/neighbour", b"x")
    bucket.upload_folder(write("second", files), f"{prefix}/model/", "done")
    bucket.download_folder(f"{prefix}/model", Path("back"), "done")
    assert read("back") == files
    assert bucket.exists(f"{prefix}/model-2/neighbour")
    assert not bucket.exists(f"{prefix}/model")


def test_a_broken_upload_leaves_no_marker(prefix, monkeypatch):
    folder = write("model", {"done": b"1", "weights": b"w"})
    bucket.upload_folder(folder, f"{prefix}/model", "done")
    upload = bucket.upload
    monkeypatch.setattr(
        bucket, "upload", lambda path, uri: 1 / 0 if path.name == "weights" else upload(path, uri)
    )
    with pytest.raises(ZeroDivisionError):
        bucket.upload_folder(folder, f"{prefix}/model", "done")
    with pytest.raises(UserError, match="holds no done"):
        bucket.download_folder(f"{prefix}/model", Path("back"), "done")
    assert not Path("back").exists()


def test_invalid_uris_get_clear_errors_and_leave_local_files_intact(prefix):
    kept = write(".", {"kept": b"mine"}) / "kept"
    with pytest.raises(UserError, match="does not exist"):
        bucket.download(f"{prefix}/missing", kept)
    assert kept.read_bytes() == b"mine"
    scheme = prefix.partition(":")[0]
    with pytest.raises(UserError, match="does not exist"):
        bucket.list_files(f"{scheme}://no-such-bucket/songs")
    with pytest.raises(UserError, match="gs://BUCKET/PREFIX or s3://BUCKET/PREFIX"):
        bucket.list_files(f"{scheme}:///songs")
    bucket.delete(f"{prefix}/missing")


def test_a_bucket_needs_its_scheme(workspace, monkeypatch):
    monkeypatch.setenv("SVS_BUCKET", "my-bucket")
    with pytest.raises(UserError, match="gs://BUCKET/PREFIX or s3://BUCKET/PREFIX"):
        _ = workspace.bucket


def test_a_listing_describes_each_file_as_a_request_for_it_does(prefix):
    bucket.write_bytes(f"{prefix}/a/b", b"content")
    [file] = bucket.list_files(prefix)
    md5 = hashlib.md5(b"content").hexdigest()
    assert (file.name, file.size, file.md5, bucket.md5_of(f"{prefix}/a/b")) == ("a/b", 7, md5, md5)
    assert file.generation == bucket.generation_of(f"{prefix}/a/b") != ABSENT
    assert file.written == pytest.approx(time.time(), abs=600)
    assert bucket.generation_of(f"{prefix}/a") == ABSENT


def test_a_listing_goes_on_past_its_first_page(prefix, monkeypatch):
    for store in (gcs, s3):
        monkeypatch.setattr(store, "PAGE", 4)
    names = [f"{folder}{number}" for folder in ("a", "a/", "a-b/é +/", "b/") for number in range(5)]
    bucket.in_parallel(lambda name: bucket.write_bytes(f"{prefix}/{name}", b""), names)
    assert [file.name for file in bucket.list_files(prefix)] == sorted(names)


def test_a_part_of_a_file_can_be_read(prefix):
    content = os.urandom(600_000)
    uri = f"{prefix}/file"
    bucket.write_bytes(uri, content)
    assert (bucket.read_bytes(uri, 8), bucket.read_bytes(uri, 10**9)) == (content[:8], content)
    with bucket.open_ranges(uri) as file:
        file.seek(-5, os.SEEK_END)
        assert (file.read(10), file.read(10)) == (content[-5:], b"")
        file.seek(3)
        assert (file.read(300_000), file.tell()) == (content[3:300_003], 300_003)


@in_one_or_more_parts
def test_a_conditional_write_replaces_only_the_generation_that_it_names(prefix, size, beyond_the_emulator):
    if size > PART_BYTES:
        beyond_the_emulator()
    uri = f"{prefix}/file"
    first, second, stale = (random_file(size) for _ in range(3))
    assert bucket.upload(first, uri, ABSENT)
    seen = bucket.generation_of(uri)
    assert not bucket.upload(stale, uri, ABSENT)
    assert bucket.upload(second, uri, seen)
    assert not bucket.upload(stale, uri, seen)
    assert bucket.read_bytes(uri) == second.read_bytes()
    with pytest.raises(UserError, match="changed while it was read"):
        bucket.download(uri, Path("back"), seen)

    seen = bucket.generation_of(uri)
    bucket.delete(uri)
    assert not bucket.upload(stale, uri, seen)
    assert (bucket.list_files(prefix), bucket.unfinished_uploads(prefix)) == ([], [])


def test_one_of_several_writers_of_a_generation_wins(prefix):
    uri = f"{prefix}/file"
    bucket.write_bytes(uri, b"first")
    seen = bucket.generation_of(uri)
    won = bucket.in_parallel(lambda name: bucket.write_bytes(uri, name.encode(), seen) and name, "abcdefgh")
    assert list(filter(None, won)) == [bucket.read_bytes(uri).decode()]


def test_a_conditional_delete_keeps_a_file_that_was_written_again_with_the_same_bytes(
    prefix, beyond_the_emulator
):
    beyond_the_emulator()
    uri = f"{prefix}/file"
    bucket.write_bytes(uri, b"same")
    seen = bucket.generation_of(uri)
    wait_for(
        lambda: bucket.write_bytes(uri, b"same") and bucket.generation_of(uri) != seen, "the next second"
    )
    bucket.delete(uri, seen)
    assert bucket.exists(uri)
    bucket.delete(uri, bucket.generation_of(uri))
    assert not bucket.exists(uri)


class Interrupted(io.BytesIO):
    """A file of three parts, which ends the upload when its last is read."""

    def read(self, size=-1):
        if self.tell() >= 2 * PART_BYTES:
            raise KeyboardInterrupt
        return super().read(size)


def test_an_interrupted_upload_leaves_the_older_file_and_no_parts(prefix):
    uri = f"{prefix}/file"
    size = 2 * PART_BYTES + 1
    bucket.write_bytes(uri, b"older")
    with pytest.raises(KeyboardInterrupt):
        bucket._store(uri).upload(Interrupted(bytes(size)), size, uri, None)
    assert (bucket.read_bytes(uri), bucket.unfinished_uploads(prefix)) == (b"older", [])


@pytest.mark.slow
def test_a_large_file_goes_both_ways_without_being_held_in_memory(prefix):
    large = random_file(10 * PART_BYTES + 1)
    bucket.exists(prefix)  # the client is made
    tracemalloc.start()
    try:
        assert bucket.upload(large, f"{prefix}/large", ABSENT)
        bucket.download(f"{prefix}/large", Path("back"))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert filecmp.cmp(large, "back", shallow=False)
    assert peak < 6 * PART_BYTES


@only_s3
def test_an_upload_outlasts_a_crash_of_the_server_and_a_long_outage_is_reported(storage, prefix, caplog):
    uri = f"{prefix}/file"
    newer = random_file(PART_BYTES + 1)
    bucket.write_bytes(uri, b"older")
    seen = bucket.generation_of(uri)
    with ThreadPoolExecutor(1) as thread, storage.stopped():
        upload = thread.submit(bucket.upload, newer, uri, seen)
        with (
            pytest.raises(BucketUnreachableError, match="AWS_ENDPOINT_URL") as caught,
            bucket.waiting_up_to(0),
        ):
            bucket.exists(uri)
        wait_for(lambda: "Waiting for the bucket" in caplog.text, "the warning")
    assert is_transient(caught.value)
    assert upload.result()
    assert bucket.read_bytes(uri) == newer.read_bytes()


@only_s3
@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("AWS_SECRET_ACCESS_KEY", "hunter2", "was refused"),
        ("AWS_SECRET_ACCESS_KEY", "", "no working AWS credentials"),
        ("AWS_PROFILE", "absent", "no working AWS credentials"),
        ("AWS_ENDPOINT_URL", "127.0.0.1", "Write AWS_ENDPOINT_URL as"),
    ],
)
def test_a_wrong_variable_gets_its_remedy(prefix, monkeypatch, name, value, words):
    monkeypatch.setenv(name, value)
    with pytest.raises(UserError, match=words) as caught:
        bucket.list_files(prefix)
    assert "hunter2" not in str(caught.value)


@only_s3
def test_the_etag_of_a_file_under_a_kms_key_is_not_taken_for_its_md5(prefix, monkeypatch):
    """SeaweedFS has no KMS here, so the reply is given the field that names it."""
    bucket.write_bytes(f"{prefix}/file", b"content")
    head = s3.client().head_object
    monkeypatch.setattr(
        s3.client(), "head_object", lambda **key: head(**key) | {"ServerSideEncryption": "aws:kms"}
    )
    assert bucket.md5_of(f"{prefix}/file") is None

from pathlib import Path

import pytest

from svs.errors import UserError
from svs.storage import bucket
from tests.cluster.services import cloud_storage


@pytest.fixture
def prefix(workspace, monkeypatch):
    with cloud_storage() as storage:
        for name, value in storage.environment.items():
            monkeypatch.setenv(name, value)
        yield workspace.bucket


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
    with pytest.raises(UserError, match="does not exist"):
        bucket.list_files("gs://no-such-bucket/songs")
    with pytest.raises(UserError, match="gs://BUCKET/PREFIX"):
        bucket.list_files("gs:///songs")


def test_a_bucket_needs_its_scheme(workspace, monkeypatch):
    monkeypatch.setenv("SVS_BUCKET", "my-bucket")
    with pytest.raises(UserError, match="gs://BUCKET"):
        _ = workspace.bucket

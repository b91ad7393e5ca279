from pathlib import Path

import pytest

from svs.errors import UserError
from svs.storage import gcs
from tests.cluster.services import cloud_storage


@pytest.fixture
def bucket(workspace, monkeypatch):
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


def test_downloading_a_folder_returns_exactly_the_latest_upload(bucket):
    files = {"done": b"2", "naïve song #1?/50% a+b.wav": bytes(9_000_000), "empty": b""}
    gcs.upload_folder(write("first", {"done": b"1", "stale": b"x"}), f"{bucket}/model", "done")
    gcs.write_bytes(f"{bucket}/model-2/neighbour", b"x")
    gcs.upload_folder(write("second", files), f"{bucket}/model/", "done")
    gcs.download_folder(f"{bucket}/model", Path("back"), "done")
    assert read("back") == files
    assert gcs.exists(f"{bucket}/model-2/neighbour")
    assert not gcs.exists(f"{bucket}/model")


def test_a_broken_upload_leaves_no_marker(bucket, monkeypatch):
    folder = write("model", {"done": b"1", "weights": b"w"})
    gcs.upload_folder(folder, f"{bucket}/model", "done")
    upload = gcs.upload
    monkeypatch.setattr(
        gcs, "upload", lambda path, uri: 1 / 0 if path.name == "weights" else upload(path, uri)
    )
    with pytest.raises(ZeroDivisionError):
        gcs.upload_folder(folder, f"{bucket}/model", "done")
    with pytest.raises(UserError, match="holds no done"):
        gcs.download_folder(f"{bucket}/model", Path("back"), "done")
    assert not Path("back").exists()


def test_invalid_uris_get_clear_errors_and_leave_local_files_intact(bucket):
    kept = write(".", {"kept": b"mine"}) / "kept"
    with pytest.raises(UserError, match="does not exist"):
        gcs.download(f"{bucket}/missing", kept)
    assert kept.read_bytes() == b"mine"
    with pytest.raises(UserError, match="does not exist"):
        gcs.list_files("gs://no-such-bucket/songs")
    with pytest.raises(UserError, match="gs://BUCKET/PREFIX"):
        gcs.list_files("gs:///songs")


def test_a_bucket_needs_its_scheme(workspace, monkeypatch):
    monkeypatch.setenv("SVS_BUCKET", "my-bucket")
    with pytest.raises(UserError, match="gs://BUCKET"):
        _ = workspace.bucket

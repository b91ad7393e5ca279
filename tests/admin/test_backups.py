"""Backups in the bucket, and copies of one. tests/infra restores a real database from them."""

import os
import secrets
from pathlib import Path

import pytest

from svs.admin.backups import DUMPS, MANIFEST
from svs.storage import bucket
from tests.cluster.services import BUCKET, cloud_storage
from tests.commands import svs


@pytest.fixture(scope="module")
def storage():
    with cloud_storage() as running:
        yield running


@pytest.fixture
def root(storage, monkeypatch):
    address = f"gs://{BUCKET}/{secrets.token_hex(4)}"
    os.environ.update(storage.environment | {"SVS_BUCKET": address})
    Path("dumps").mkdir()
    for dump in DUMPS:
        Path("dumps", dump).write_text(dump)
    return address


def listed():
    return [backup["name"] for backup in svs("backups", "list", "--json").json]


def test_a_push_keeps_the_newest_whole_backups_and_what_is_not_a_backup(root):
    whole = [f"2020010{day}-000000/{file}" for day in (1, 2) for file in (MANIFEST, *DUMPS)]
    for file in [*whole, "20200103-000000/svs.dump", "mine/svs.dump"]:
        bucket.write_bytes(f"{root}/backups/{file}", b"old")
    assert listed() == ["20200102-000000", "20200101-000000"]
    name = svs("backups", "push", "dumps", "--keep", 2, "--json").json["name"]
    left = {file.name.partition("/")[0] for file in bucket.list_files(f"{root}/backups")}
    assert left == {name, "20200102-000000", "mine"}


def test_an_incomplete_dump_is_not_stored(root):
    Path("dumps/studies.dump").write_text("")
    assert "lacks studies.dump" in svs("backups", "push", "dumps", status=2).err
    assert listed() == []


def test_a_pull_gives_the_files_as_they_were_or_nothing(root):
    name = svs("backups", "push", "dumps", "--json").json["name"]
    svs("backups", "pull", name, "copy")
    assert {file.name: file.read_text() for file in Path("copy").iterdir()} == {dump: dump for dump in DUMPS}
    assert "already there" in svs("backups", "pull", name, "copy", status=2).err
    assert "There is no backup '..'" in svs("backups", "pull", "..", "other", status=2).err
    for file, content, message in [
        ("mlflow.dump", b"cut", "mlflow.dump is damaged"),
        (MANIFEST, b"{", "backup.json is damaged"),
        (MANIFEST, b'{"format": 2}', "format 2"),
    ]:
        bucket.write_bytes(f"{root}/backups/{name}/{file}", content)
        assert message in svs("backups", "pull", name, "other", status=2).err
        assert not Path("other").exists()


def test_backups_need_a_bucket():
    assert "Set SVS_BUCKET" in svs("backups", "list", status=2).err


def test_a_copy_adds_what_the_target_lacks_and_replaces_nothing(root):
    for file, content in {"old/a": b"1", "old/b c/d#?": b"2", "new/a": b"newer"}.items():
        bucket.write_bytes(f"{root}/{file}", content)
    assert svs("bucket", "copy", f"{root}/old/", f"{root}/new", "--json").json == {"copied": 1, "kept": 1}
    assert [bucket.read_bytes(f"{root}/new/{name}") for name in ("a", "b c/d#?")] == [b"newer", b"2"]
    assert "is inside" in svs("bucket", "copy", root, f"{root}/new", status=2).err
    assert "holds no files" in svs("bucket", "copy", f"{root}/none", f"{root}/new", status=2).err

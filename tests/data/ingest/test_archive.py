import stat
import zipfile
from pathlib import Path

import pytest

from svs.data.ingest.sources import archive
from svs.errors import UserError
from tests.data.helpers import ingested, pairs, splits_of, write, zipped


def with_member(name, content=b"x", **fields):
    """A good zip with one more member, whose central directory entry is given `fields`."""
    path = zipped(write("source", pairs(["a"])))
    with zipfile.ZipFile(path, "a") as opened:
        opened.writestr(name, content)
        for field, value in fields.items():
            setattr(opened.filelist[-1], field, value)
    return path


@pytest.mark.parametrize(
    "name",
    ["../b/vocals.wav", "a/../../b/vocals.wav", "..\\b\\vocals.wav", "C:/b/vocals.wav", "{}/b/vocals.wav"],
)
def test_zip_members_with_path_traversal_are_rejected(name, tmp_path):
    with pytest.raises(UserError, match="a path outside its folder"):
        ingested(with_member(name.format(tmp_path)))
    assert not list(tmp_path.rglob("b"))


def test_a_manifest_in_a_zip_reaches_no_file_outside(tmp_path):
    path = with_member("manifest.csv", f"track,vocals\nx,{tmp_path}/source/a/vocals.wav\n")
    with pytest.raises(UserError, match="there is no file"):
        ingested(path)


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("b.wav", {"external_attr": stat.S_IFLNK << 16}, "is a link"),
        ("b.wav", {"flag_bits": 1}, "needs a password"),
        ("b.wav", {"compress_type": zipfile.ZIP_BZIP2}, "not packed with Deflate"),
        ("./a/vocals.wav", {}, "is there twice"),
        ("b.wav", {"file_size": 2 * 2**30}, "unpacks to 2.0 GiB, over 100 times its own size"),
        ("b.wav", {"file_size": 2**50}, "over the limit of 1024 GiB"),
    ],
)
def test_unsafe_zip_members_are_rejected_before_extraction(name, fields, message):
    with pytest.raises(UserError, match=message):
        ingested(with_member(name, **fields))


@pytest.mark.parametrize(
    ("limit", "value", "message"), [("MAX_FILES", 2, "over 2 files"), ("MAX_MEMBER", 99, "over the limit")]
)
def test_file_count_and_member_size_limits_are_enforced(monkeypatch, limit, value, message):
    monkeypatch.setattr(archive, limit, value)
    with pytest.raises(UserError, match=message):
        ingested(with_member("notes.txt"))


def test_a_member_larger_than_its_declared_size_is_reported_as_damaged():
    (error,) = ingested(with_member("a/bass.wav", bytes(100_000), file_size=100))[0].errors
    assert "a/bass.wav is damaged in" in error


def test_errors_name_a_broken_file_by_its_path_in_the_zip():
    (error,) = ingested(with_member("a/bass.wav"))[0].errors
    assert error.startswith("train/a: a/bass.wav ")


def test_a_truncated_zip_or_a_non_zip_file_is_rejected():
    path = with_member("notes.txt")
    path.write_bytes(path.read_bytes()[:-60])
    for source in (path, "source/a/vocals.wav"):
        with pytest.raises(UserError, match="is not a whole zip"):
            ingested(source)


def test_backslashes_and_unflagged_utf8_in_member_names_are_decoded():
    source = write("source", pairs(["a"]))
    with zipfile.ZipFile("stems.zip", "w") as opened:
        for file in (source / "a").iterdir():
            opened.write(file, f"test\\Caf@@\\{file.name}")
    Path("stems.zip").write_bytes(Path("stems.zip").read_bytes().replace(b"Caf@@", "Café".encode()))
    assert splits_of(ingested("stems.zip")[1]) == {"Café": "test"}

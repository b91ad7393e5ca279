import stat
import zipfile
from pathlib import Path

import pytest

from svs.data.sources import archive
from svs.errors import UserError
from tests.data.helpers import pairs, splits_of, surveyed, write, zipped


def with_member(name, content=b"x", **fields):
    """A good zip with one more member, of which the directory says `fields`."""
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
def test_paths_stay_inside(name, tmp_path):
    with pytest.raises(UserError, match="a path outside its folder"):
        surveyed(with_member(name.format(tmp_path)))
    assert not list(tmp_path.rglob("b"))


def test_a_manifest_in_a_zip_reaches_no_file_outside(tmp_path):
    path = with_member("manifest.csv", f"track,vocals\nx,{tmp_path}/source/a/vocals.wav\n")
    with pytest.raises(UserError, match="there is no file"):
        surveyed(path)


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
def test_refusals_need_no_unpacking(name, fields, message):
    with pytest.raises(UserError, match=message):
        surveyed(with_member(name, **fields))


@pytest.mark.parametrize(
    ("limit", "value", "message"), [("MAX_FILES", 2, "over 2 files"), ("MAX_MEMBER", 99, "over the limit")]
)
def test_the_other_limits(monkeypatch, limit, value, message):
    monkeypatch.setattr(archive, limit, value)
    with pytest.raises(UserError, match=message):
        surveyed(with_member("notes.txt"))


def test_a_member_larger_than_it_declares():
    (error,) = surveyed(with_member("a/bass.wav", bytes(100_000), file_size=100))[0].errors
    assert "a/bass.wav is damaged in" in error


def test_a_broken_file_is_called_by_its_own_name():
    (error,) = surveyed(with_member("a/bass.wav"))[0].errors
    assert error.startswith("train/a: a/bass.wav ")


def test_a_zip_that_is_cut_short_or_is_none():
    path = with_member("notes.txt")
    path.write_bytes(path.read_bytes()[:-60])
    for source in (path, "source/a/vocals.wav"):
        with pytest.raises(UserError, match="is not a whole zip"):
            surveyed(source)


def test_names_as_windows_and_macos_write_them():
    source = write("source", pairs(["a"]))
    with zipfile.ZipFile("stems.zip", "w") as opened:
        for file in (source / "a").iterdir():
            opened.write(file, f"test\\Caf@@\\{file.name}")
    Path("stems.zip").write_bytes(Path("stems.zip").read_bytes().replace(b"Caf@@", "Café".encode()))
    assert splits_of(surveyed("stems.zip")[1]) == {"Café": "test"}

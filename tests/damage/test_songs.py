"""A stored song that is damaged is noticed before anything rests on it."""

import errno
import os
import shutil
import time
from pathlib import Path
from unittest import mock

import pytest
import soundfile

from svs.data import song_file
from svs.data.versions.index import open_version
from svs.errors import UserError
from tests.commands import svs
from tests.compatibility.write_workspace import unpack
from tests.damage.finished import EVALUATE, TRAIN, damage, forget_results
from tests.songs import RATE, song


def one_bit(content):
    return content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]


def without_header(content):
    return content[:20] + bytes(108) + content[128:]


@pytest.mark.parametrize("how", ["zeroed", "truncated"])
def test_a_song_is_named_and_then_decoded_again(expected, workspace, scored_song, how):
    damage(scored_song, how)
    forget_results(workspace)
    for command in (EVALUATE, TRAIN):
        refusal = svs(*command, "--data", expected.version, status=2).err
        assert f"test/test song 0 ({scored_song})" in refusal
        assert "Run `svs data prepare " in refusal
    assert svs("data", "prepare", "--json").json["version"] == expected.version
    assert svs(*EVALUATE, "--data", expected.version).json["scores"] == expected.scores


def test_a_copy_without_hard_links_is_mended_from_its_other_copy(expected, workspace, scored_song):
    whole = scored_song.read_bytes()
    scored_song.unlink()
    scored_song.write_bytes(one_bit(whole))
    shutil.rmtree("stems")
    open_version(workspace, expected.version)
    assert scored_song.read_bytes() == whole


@pytest.mark.parametrize("how", [one_bit, without_header, lambda content: b""])
@pytest.mark.parametrize("archive", ["format-1.tar.xz", "f68b645.tar.xz"])
def test_the_songs_of_a_release_are_checked_too(workspace, archive, how):
    version = unpack(archive)["run"]["data_version"]
    corpus = open_version(workspace, version)
    damage(corpus.folder / corpus.songs("test")[0].file, how)
    with pytest.raises(UserError, match="Damaged or missing: test/test song 0"):
        open_version(workspace, version)


def test_a_manifest_that_still_parses_is_not_believed(expected, workspace, scored_song):
    damage(scored_song.parents[1] / "manifest.json", lambda text: text.replace(b'"test"', b'"train"'))
    with pytest.raises(UserError, match="its list of songs"):
        open_version(workspace, expected.version)


def write_lossy_song(index):
    Path(f"stems/train/{index}").mkdir(parents=True)
    for stem, samples in song(index, seconds=0.5).items():
        soundfile.write(f"stems/train/{index}/{stem}.mp3", samples.T, RATE)


def test_a_damaged_song_does_not_stop_the_decoding_of_a_lossy_one_of_its_length(workspace):
    write_lossy_song(0)
    write_lossy_song(1)
    version = svs("data", "prepare", "stems", "--json").json["version"]
    damage(next(workspace.root.glob("cache/decoded/songs/*")), without_header)
    write_lossy_song(2)
    assert sum(svs("data", "prepare", "stems", "--json").json["tracks"].values()) == 3
    assert len(open_version(workspace, version).songs()) == 2


@pytest.fixture
def reads(monkeypatch):
    """The songs that are read to be checked. A pass is remembered however new the file is."""
    monkeypatch.setattr("svs.storage.checked_files.SETTLED_SECONDS", -1)
    with mock.patch.object(song_file, "_has_digest", wraps=song_file._has_digest) as check:
        yield check


def test_a_song_is_read_again_only_when_it_has_changed_or_its_pass_is_old(
    expected, workspace, scored_song, reads
):
    for _ in range(2):
        open_version(workspace, expected.version)
    assert reads.call_count == 4
    for note in workspace.root.glob("cache/checked/*"):
        os.utime(note, (0, time.time() - 7 * 24 * 3600))
    open_version(workspace, expected.version)
    assert reads.call_count == 8
    time.sleep(0.02)  # a tick of the clock that dates files
    damage(scored_song, one_bit)
    with pytest.raises(UserError, match="test/test song 0"):
        open_version(workspace, expected.version)


def test_a_song_with_an_unreadable_sector_counts_as_damaged(expected, workspace, reads):
    reads.side_effect = OSError(errno.EIO, "Input/output error")
    with pytest.raises(UserError, match="Damaged or missing: train/"):
        open_version(workspace, expected.version)


def findings(*options, status):
    return {found["part"]: found for found in svs("doctor", "--json", *options, status=status).json}


@pytest.mark.slow
def test_doctor_names_each_damaged_file(expected, workspace, scored_song, reads):
    assert findings("--verify", status=0)["Data"]["detail"] == "1 data version is whole"
    reads.reset_mock()
    [checkpoint] = workspace.root.glob("checkpoints/*")
    [card] = workspace.root.glob("artifacts/*/artifacts/documents/card.md")
    for path in (scored_song, checkpoint, card):
        damage(path, one_bit)
    found = findings("--verify", status=2)
    assert len({call.args[0].digest for call in reads.call_args_list}) == 4  # also those that have passed
    assert str(scored_song) in found["Data"]["detail"]
    assert str(checkpoint) in found["Training"]["detail"]
    assert "card.md" in found["Models"]["detail"]
    assert findings(status=2)["Data"] == found["Data"]

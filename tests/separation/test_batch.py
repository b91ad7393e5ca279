"""A batch that is run again."""

import errno
import hashlib
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from svs.audio.read import read_audio
from svs.models.base import SeparationModel
from svs.models.folder import save_model
from svs.plugins import Entry
from svs.separation import batch as batch_module
from svs.separation.drafts import draft_folder, publish
from svs.separation.files import spooled_stems
from svs.separation.receipts import FOLDER as RECEIPTS
from tests.audio.helpers import save, tones
from tests.separation.fake_models import small_model
from tests.separation.test_command import SONG, _model, separate, total, written  # noqa: F401
from tests.serving.live_server import until

SONGS = ["music/a.wav", "music/b.wav"]
VOCALS = Path("separated/a/vocals.wav")


@pytest.fixture(autouse=True)
def _music(workspace):
    for level, name in enumerate(SONGS, 1):
        save(name, SONG / level, 16_000)


def batch(*flags, status=0):
    return separate("music", "--backend", "eager", *flags, status=status)


def stamps(folder="separated"):
    """They differ for a file that was written again."""
    stats = {name: Path(folder, name).stat() for name in written(folder)}
    return {name: (stat.st_ino, stat.st_mtime_ns) for name, stat in stats.items()}


def test_a_rerun_gives_the_same_result_and_separates_only_what_is_new_or_failed():
    Path("music/c.wav").write_text("not a song")
    first = batch(status=2)
    before = stamps()
    again = batch(status=2)
    assert again.json == first.json | {"reused": SONGS}
    assert "Songs: 0 separated, 2 already done, 1 failed." in again.err
    assert "music/c.wav is not audio" in again.err

    save("music/c.wav", SONG, 16_000)
    assert "Songs: 1 separated, 2 already done, 0 failed." in batch().err
    assert before.items() < stamps().items()
    assert batch("--fresh").json["reused"] == []
    assert not before.items() & stamps().items()


def test_a_folder_or_a_song_that_cannot_be_read_is_listed_and_the_rest_are_done(monkeypatch):
    iterdir, file_digest = Path.iterdir, hashlib.file_digest

    def listed(folder):
        if folder.name in ("locked", "lost+found"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return iterdir(folder)

    def digest(file, kind):
        if str(file.name).endswith("/a.wav"):
            raise OSError(errno.EIO, "Input/output error")
        return file_digest(file, kind)

    for name in ("locked", "lost+found"):
        Path("music", name).mkdir()
    monkeypatch.setattr(Path, "iterdir", listed)
    monkeypatch.setattr(hashlib, "file_digest", digest)
    done = batch(status=2).json
    assert list(done["songs"]) == SONGS[1:]
    assert done["failed"] == {
        "music/a.wav": "music/a.wav cannot be read: Input/output error. Copy it again.",
        "music/locked": "The folder music/locked cannot be read. Check its rights.",
    }


def test_a_song_that_changed_is_separated_again_though_its_size_and_time_are_the_same():
    batch()
    stat = Path(SONGS[0]).stat()
    os.utime(save(SONGS[0], -SONG, 16_000), ns=(stat.st_atime_ns, stat.st_mtime_ns))
    done = batch()
    assert (done.json["reused"], "because the song changed" in done.err) == (SONGS[1:], True)
    np.testing.assert_allclose(total("separated/a"), -SONG, atol=1e-6)


def test_another_model_in_the_same_folder_is_noticed_and_a_copy_of_the_same_is_not():
    batch()
    shutil.copytree("model", "copy")
    assert batch("--model", "copy").json["reused"] == SONGS
    save_model(small_model(seed=1), Path("model"))
    assert "2 separated again, because the model changed" in batch().err


def test_a_change_to_the_code_of_a_plug_in_is_a_change_of_its_model(monkeypatch):
    def with_block(folder, code):
        """In a folder of its own, since a process reads a module once."""
        module = Path(folder, "batch_block.py").resolve()
        module.parent.mkdir()
        module.write_text(code)
        entry = Entry("block", "mine", "batch_block", "Block", package=None, file=module)
        monkeypatch.setattr(SeparationModel, "entries", lambda self: [entry])
        return batch()

    with_block("first", "GAIN = 1")
    assert with_block("same", "GAIN = 1").json["reused"] == SONGS
    assert "because the model changed" in with_block("edited", "GAIN = 2").err


@pytest.mark.parametrize(
    ("first", "second", "reused"),
    [
        ("", "--shifts 2", False),
        ("", "--overlap 0.5", False),
        ("", "--set separate.add_up=false", False),
        ("", "--int16", False),
        ("--flac", "--flac --clip-mode clamp", False),
        ("--mp3", "--mp3 --mp3-bitrate 64", False),
        ("--stem vocals", "", False),
        ("", "--float32 --set separate.batch_size=2", True),
    ],
)
def test_options_that_change_the_stems_are_noticed(first, second, reused):
    batch(*first.split())
    assert batch(*second.split()).json["reused"] == SONGS * reused


@pytest.mark.parametrize(
    "damage",
    [
        VOCALS.unlink,
        lambda: os.truncate(VOCALS, 1000),
        lambda: separate(SONGS[0], "--shifts", "2"),  # a single song replaces it, and keeps no receipt
    ],
    ids=["deleted", "cut", "replaced"],
)
def test_a_stem_that_is_not_as_it_was_written_is_made_again(damage):
    batch()
    expected = read_audio(VOCALS)[0]
    damage()
    done = batch()
    assert (done.json["reused"], "missing or altered" in done.err) == (SONGS[1:], True)
    assert np.array_equal(read_audio(VOCALS)[0], expected)


def test_copied_folders_are_read_once_and_not_separated_again(monkeypatch):
    batch()
    for folder in ("music", "separated"):
        shutil.copytree(folder, f"new/{folder}", copy_function=shutil.copyfile)
    moved = ["new/music", "-o", "new/separated", "--backend", "eager"]
    assert len(separate(*moved).json["reused"]) == 2
    monkeypatch.delattr("hashlib.file_digest")
    assert len(separate(*moved).json["reused"]) == 2


def test_stems_beside_their_songs_are_not_taken_for_songs():
    flags = ["-o", "music", "--filename", "{track}.{stem}.{ext}"]
    first = batch(*flags).json
    assert batch(*flags).json == first | {"reused": SONGS}


def test_the_wav_of_a_stem_that_clipped_goes_when_a_flac_replaces_it():
    save(SONGS[0], SONG * 100, 16_000)
    warnings = batch("--flac").json["warnings"]
    assert "a/accompaniment.wav" in written()
    assert batch("--flac").json["warnings"] == warnings != []
    save(SONGS[0], SONG, 16_000)
    batch("--flac")
    assert {Path(name).suffix for name in written()} == {".flac"}


def test_a_damaged_receipt_costs_a_separation_and_a_newer_one_is_refused():
    batch()
    damaged, newer = Path("separated", RECEIPTS).iterdir()
    damaged.write_text("[")
    newer.write_text(json.dumps({"format": 2}))
    assert "Songs: 1 separated, 0 already done, 1 failed." in batch(status=2).err
    assert "Upgrade svs" in batch(status=2).err


def test_a_song_whose_stems_are_all_there_is_done_however_soon_the_batch_stopped(monkeypatch):
    def publish_and_stop(draft, path):
        publish(draft, path)
        if len(list(path.parent.iterdir())) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(batch_module, "publish", publish_and_stop)
        patch.setattr(batch_module, "usable_cores", lambda: 2)  # so that one song is encoded at a time
        batch(status=130)
    assert batch().json["reused"] == SONGS[:1]


@pytest.mark.parametrize("cores", [2, 8])
def test_a_song_is_encoded_while_the_next_is_separated_and_results_keep_their_order(cores, monkeypatch):
    save("music/c.wav", SONG / 3, 16_000)
    Path("separated").mkdir()
    Path("separated/b").write_text("a file in the folder's place")
    next_is_begun = threading.Event()

    def spool(separator, audio, *others):
        if audio.path.name == "b.wav":
            next_is_begun.set()
        return spooled_stems(separator, audio, *others)

    def publish_late(draft, path):
        assert next_is_begun.wait(30)
        publish(draft, path)

    monkeypatch.setattr(batch_module, "usable_cores", lambda: cores)
    monkeypatch.setattr(batch_module, "spooled_stems", spool)
    monkeypatch.setattr(batch_module, "publish", publish_late)
    done = batch(status=2).json
    assert (list(done["songs"]), list(done["failed"])) == (["music/a.wav", "music/c.wav"], ["music/b.wav"])
    np.testing.assert_allclose(total("separated/a"), SONG, atol=1e-6)
    np.testing.assert_allclose(total("separated/c"), SONG / 3, atol=1e-6)


def test_a_batch_leaves_the_drafts_of_one_that_still_runs():
    Path("separated").mkdir()
    with draft_folder(Path("separated")) as drafts:
        (drafts / "0.wav").touch()
        batch()
        assert (drafts / "0.wav").exists()
    assert sorted(path.name for path in Path("separated").iterdir()) == [RECEIPTS, "a", "b"]


def test_stems_reach_a_folder_on_another_drive(monkeypatch):
    replace = Path.replace

    def within_a_folder(source, target):
        if source.parent != target.parent:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", within_a_folder)
    batch()
    np.testing.assert_allclose(total("separated/a"), SONG, atol=1e-6)
    assert batch().json["reused"] == SONGS


@pytest.mark.slow
def test_a_batch_of_200_songs_that_is_killed_halfway_finishes_on_a_rerun():
    shutil.rmtree("music")
    songs = {f"{index:03}": tones(4000 + index, 8000, 1) for index in range(200)}
    for name, song in songs.items():
        save(f"music/{name}.wav", song, 8000)
    command = [sys.executable, "-m", "svs", "separate", "music", "--model", "model", "--backend", "eager"]
    with subprocess.Popen(command) as process:
        try:
            until(Path("separated/100").exists, 600)
        finally:
            process.kill()
    assert list(Path("separated").glob(".svs-draft-*"))
    finished = [name for name in songs if len(written(f"separated/{name}")) == 2]
    before = {name: stamps(f"separated/{name}") for name in finished}
    assert 100 <= len(finished) < 200

    assert batch().json["reused"] == [f"music/{name}.wav" for name in finished]
    assert {name: stamps(f"separated/{name}") for name in finished} == before
    assert sorted(path.name for path in Path("separated").iterdir()) == [RECEIPTS, *songs]
    assert (len(written()), len(list(Path("separated", RECEIPTS).iterdir()))) == (400, 200)
    for name, song in songs.items():
        np.testing.assert_allclose(total(f"separated/{name}"), song, atol=1e-6)
    print(f"killed after {len(finished)} songs")

import io
import os
import resource
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile

import svs as package
from svs.audio.read import read_audio
from svs.models.folder import save_model
from svs.separation.receipts import FOLDER as RECEIPTS
from tests.audio.helpers import encode, save, tones
from tests.commands import svs
from tests.separation.fake_models import separator_of, small_model
from tests.songs import FOUR_STEMS

SONG = tones(9001, 16_000) / 8


@pytest.fixture(autouse=True)
def _model(workspace):
    save_model(small_model(), Path("model"))
    Path("params.yaml").write_text("separate: {backend: torch}")  # OpenVINO would compile it for each test
    save("song.wav", SONG, 16_000)


def separate(*arguments, status=0):
    return svs("separate", "--model", "model", "--json", *arguments, status=status)


def written(folder="separated"):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.parent.name != RECEIPTS)
    return sorted(str(path.relative_to(folder)) for path in files)


def total(folder):
    return sum(read_audio(path)[0] for path in Path(folder).iterdir())


def test_the_command_writes_what_python_returns():
    Path("params.yaml").unlink()
    song = tones(30 * 16_000, 16_000, 1)
    outputs = separate(save("long.wav", song, 16_000), "-o", "out").json["outputs"]
    assert outputs == [str(Path(f"out/long/{stem}.wav").resolve()) for stem in ("vocals", "accompaniment")]
    for path, stem in zip(outputs, package.load("model").separate(song, 16_000).values(), strict=True):
        assert np.array_equal(read_audio(Path(path))[0], stem)


@pytest.mark.parametrize(
    ("name", "track"),
    [
        ("Mr. Blue Sky v1.2.WAV", "Mr. Blue Sky v1.2"),
        ("100% %s %d.wav", "100% %s %d"),
        ("-o.wav", "-o"),
        ("夜に駆ける שיר 🎤.wav", "夜に駆ける שיר 🎤"),
        ("{stem} [red] $(x) 'a'.wav", "{stem} [red] $(x) 'a'"),
        ("A - B.stem.mp4", "A - B"),
        ("no extension", "no extension"),
        ("...wav", "_.."),
        (os.fsdecode(b"caf\xe9.wav"), "caf\ufffd"),
    ],
    ids=ascii,
)
@pytest.mark.parametrize("extension", ["wav", "mp3"])
def test_unusual_file_names_are_supported(name, track, extension):
    separate(*["--mp3"] * (extension == "mp3"), "--", save(name, SONG, 16_000))
    assert written() == [f"{track}/accompaniment.{extension}", f"{track}/vocals.{extension}"]


def test_songs_with_the_same_name_do_not_overwrite_each_other():
    others = [save("b/song.wav", SONG / 2, 16_000), save("Song.flac", SONG / 4, 16_000)]
    songs = separate("song.wav", *others, "./song.wav").json["songs"]
    assert list(songs) == ["song.wav", "b/song.wav", "Song.flac"]
    for folder, level in {"song": 1, "song (2)": 2, "Song (3)": 4}.items():
        np.testing.assert_allclose(total(f"separated/{folder}"), SONG / level, atol=1e-6)


def test_an_input_is_never_overwritten():
    save("a.vocals.wav", SONG, 16_000)
    separate(save("a.wav", SONG / 2, 16_000), "a.vocals.wav", "-o", ".", "--filename", "{track}.{stem}.{ext}")
    refusal = separate(save("vocals.wav", SONG), "-o", ".", "--filename", "{stem}.{ext}", status=2)
    assert "would overwrite vocals.wav" in refusal.err
    assert all(np.array_equal(read_audio(Path(name))[0], SONG) for name in ("a.vocals.wav", "vocals.wav"))


def test_a_folder_is_searched_recursively_and_its_structure_is_kept():
    for name in ("one/intro.wav", "two/intro.wav", "odd.dat", "._odd.wav", ".cache/x.wav"):
        save(f"music/{name}", SONG, 16_000)
    Path("music/notes.txt").write_text("Recorded on a Tuesday.")
    Path("music/one/up").symlink_to("..")
    for _ in range(2):  # the second run finds the first one's stems inside the folder
        done = separate("music", "-o", "music/stems")
        assert {str(Path(name).parent) for name in written("music/stems")} == {
            "odd",
            "one/intro",
            "two/intro",
        }
    assert done.json["skipped"] == ["music/notes.txt"]
    assert "music/notes.txt" in done.err


def test_a_folder_without_audio_is_an_error():
    assert "There is no audio in model" in separate("model", status=2).err


def test_broken_songs_are_reported_and_the_rest_are_separated():
    Path("text.mp3").write_text("not a song")
    Path("cut.wav").write_bytes(Path("song.wav").read_bytes()[:-100])
    save("separated/blocked", SONG)
    broken = ["text.mp3", "cut.wav", "absent.wav", str(save("blocked.wav", SONG))]
    done = separate(*broken, "song.wav", status=2)
    assert list(done.json["failed"]) == broken
    assert all(name in done.err.partition("Error: 4 of 5")[2] for name in broken)
    assert written() == ["blocked", "song/accompaniment.wav", "song/vocals.wav"]


@pytest.mark.parametrize(
    ("flags", "name", "subtype"),
    [
        ("", "vocals.wav", "FLOAT"),
        ("--float32", "vocals.wav", "FLOAT"),
        ("--int24", "vocals.wav", "PCM_24"),
        ("--int16", "vocals.wav", "PCM_16"),
        ("--flac", "vocals.flac", "PCM_24"),
        ("--flac --int16 --clip-mode clamp", "vocals.flac", "PCM_16"),
        ("--mp3 --mp3-bitrate 64", "vocals.mp3", "MPEG_LAYER_III"),
    ],
)
def test_format_flags_select_the_output_encoding(flags, name, subtype):
    separate(encode("song.mp3", SONG, rate=16_000), *flags.split())
    samples, rate = read_audio(Path("separated/song", name))
    assert (soundfile.info(f"separated/song/{name}").subtype, samples.shape, rate) == (
        subtype,
        SONG.shape,
        16_000,
    )


@pytest.mark.parametrize(
    ("flags", "stems"),
    [
        ("", FOUR_STEMS),
        ("--two-stems vocals", ["vocals", "no_vocals"]),
        ("--two-stems drums", ["drums", "no_drums"]),
    ],
)
def test_the_files_of_a_model_of_four_stems_add_up(flags, stems):
    save_model(small_model(stems=FOUR_STEMS, complete=True), Path("model"))
    separate("song.wav", *flags.split())
    assert written() == sorted(f"song/{stem}.wav" for stem in stems)
    np.testing.assert_allclose(total("separated/song"), SONG, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "sums"),
    [
        ("--stem bass --stem vocals --stem bass", {"bass": ["bass"], "vocals": ["vocals"]}),
        ("--stem accompaniment", {"accompaniment": ["drums", "bass", "other"]}),
        ("--two-stems drums --stem no_drums", {"no_drums": ["vocals", "bass", "other"]}),
    ],
)
def test_only_the_stems_that_are_asked_for_are_written(flags, sums):
    save_model(small_model(stems=FOUR_STEMS, complete=True), Path("model"))
    separate("song.wav", "-o", "all")
    separate("song.wav", *flags.split())
    assert written() == [f"song/{stem}.wav" for stem in sums]
    for stem, parts in sums.items():
        expected = sum(read_audio(Path(f"all/song/{part}.wav"))[0] for part in parts)
        np.testing.assert_allclose(read_audio(Path(f"separated/song/{stem}.wav"))[0], expected, atol=1e-6)


def test_no_option_is_dropped_in_silence():
    done = svs("separate", "song.wav", "--model=absent", "--model", "model", "-o", "a", "--out", "b")
    assert ["Only the last --model" in done.err, "Only the last --out" in done.err] == [True, True]
    assert (Path("a").exists(), written("b")) == (False, ["song/accompaniment.wav", "song/vocals.wav"])
    assert "Only the last --limit is used, of the 3" in svs("runs", "list", *["--limit", "1"] * 3).err
    assert "--mp3-bitrate is not used" in separate("song.wav", "--mp3-bitrate", "128").err
    twice = ["--flac", "--stem", "vocals", "--set", "separate.shifts=1"] * 2
    songs = [save(name, SONG, 16_000) for name in ("--model", "-o")]
    assert "Warning" not in separate(*twice, "--", *songs, *songs).err


def test_shifts_overlap_device_and_filename():
    flags = [
        "--shifts",
        "3",
        "--overlap",
        "0.5",
        "-d",
        "cpu",
        "--filename",
        "{stem}/{track}.{trackext}.{ext}",
    ]
    separate("song.wav", *flags)
    expected = separator_of(small_model(), shifts=3, overlap=0.5, backend="torch").separate(SONG, 16_000)[
        "vocals"
    ]
    assert np.array_equal(read_audio(Path("separated/vocals/song.wav.wav"))[0], expected)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--mp3 --flac", "exclude each other"),
        ("--int24 --float32", "exclude each other"),
        ("--flac --float32", "FLAC cannot hold float32"),
        ("--two-stems vocal", "Did you mean 'vocals'?"),
        ("--stem vocal", "Did you mean 'vocals'?"),
        ("--two-stems vocals --stem accompaniment", "Choose from: vocals, no_vocals."),
        ("--overlap 1", "separate.overlap"),
        ("--shifts -1", "separate.shifts"),
        ("--device cuda:99", "no 'cuda:99'"),
        ("--filename {track}.{ext}", "Put {stem} in it"),
        ("--filename {stem}.{ext} other.wav", "Put {track} in it"),
        ("--filename {trak}/{stem}.{ext}", "Did you mean 'track'?"),
        ("--filename ../{stem}.{ext}", "leads out"),
        ("--filename {stem}.mp3", "{ext}"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(flags, cause):
    assert cause in separate("song.wav", *flags.split(), status=2).err
    assert not Path("separated").exists()


@pytest.mark.parametrize("name", ["piped.wav", "piped.m4a"])
def test_a_song_on_standard_input(name, monkeypatch):
    path = encode(name, SONG, rate=16_000)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    separate("-")
    assert written() == ["stdin/accompaniment.wav", "stdin/vocals.wav"]
    np.testing.assert_allclose(total("separated/stdin"), read_audio(path)[0], atol=1e-4)
    assert "Standard input is empty" in separate("-", status=2).err


def test_a_song_in_a_named_pipe():
    os.mkfifo("pipe")
    threading.Thread(
        target=Path("pipe").write_bytes, args=[Path("song.wav").read_bytes()], daemon=True
    ).start()
    separate("pipe")
    np.testing.assert_allclose(total("separated/pipe"), SONG, atol=1e-4)


def test_stems_too_large_for_their_drive_get_one_message_and_leave_nothing():
    song = save("long.wav", tones(2**19, 16_000), 16_000)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    separate("song.wav", "--backend", "eager", "-o", "first")  # so that no module is compiled under the limit
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, limits[1]))
    try:
        message = separate(song, "--backend", "eager", status=2).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (message.count("Error:"), written()) == (1, [])
    assert "File too large" in message


@pytest.mark.slow
def test_accented_names_in_an_ascii_locale():
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "svs", "separate", "--model", "model", "--backend", "eager"]
    done = subprocess.run(
        [*command, save("Café.wav", SONG, 16_000)],
        env=os.environ | locale,
        stdout=subprocess.PIPE,
        check=True,
    )
    assert "Café/vocals.wav" in done.stdout.decode()
    assert written() == ["Café/accompaniment.wav", "Café/vocals.wav"]

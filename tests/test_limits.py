"""Input beyond each limit gets a quick, clear error, in a process with capped memory and CPU time."""

import resource
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import save_model
from tests.songs import write_source
from tests.tiny import tiny

pytestmark = pytest.mark.slow


def error_output(*arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30 * 3 // 2,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    command = [sys.executable, "-m", "svs", *arguments]
    done = subprocess.run(command, preexec_fn=cap, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    return done.stderr


def sparse_wav(path, seconds, channels, rate):
    """16-bit silence that takes no room on the disk."""
    size = 2 * channels * rate * seconds
    form = struct.pack("<IHHIIHH", 16, 1, channels, rate, 2 * channels * rate, 2 * channels, 16)
    with path.open("wb") as file:
        file.write(
            b"RIFF" + struct.pack("<I", size + 36) + b"WAVEfmt " + form + b"data" + struct.pack("<I", size)
        )
        file.truncate(44 + size)


@pytest.mark.parametrize(
    ("seconds", "channels", "rate", "words"),
    [(25 * 3600, 1, 8000, "24 hours"), (3600, 40, 8000, "40 channels"), (1000, 1, 768_000, "768")],
)
def test_separate_rejects_audio_beyond_the_limits(seconds, channels, rate, words):
    save_model(
        build_model(tiny().model, Signature(sample_rate=8000, channels=1, stems=["vocals"])), Path("model")
    )
    sparse_wav(Path("song.wav"), seconds, channels, rate)
    assert words in error_output("separate", "song.wav", "--model", "model")


def test_prepare_rejects_a_stem_that_is_too_long():
    Path("stems/song").mkdir(parents=True)
    for stem in ("vocals", "accompaniment"):
        sparse_wav(Path(f"stems/song/{stem}.wav"), 4 * 3600, 2, 48_000)
    assert "longer than the limit" in error_output("data", "prepare", "stems")


def test_prepare_rejects_a_zip_bomb():
    with (
        zipfile.ZipFile("stems.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("song/vocals.wav", "w") as member,
    ):
        for _ in range(1100):
            member.write(bytes(2**20))
    assert "unpack" in error_output("data", "prepare", "stems.zip")


@pytest.mark.parametrize(
    ("content", "words"),
    [("#" * 50_000_000, "1 MB"), ("a: " + "[\n" * 100_000, "nested"), ("a: " + "- " * 100_000, "YAML")],
    ids=["size", "brackets", "dashes"],
)
def test_an_oversized_or_deeply_nested_settings_file_is_rejected(content, words):
    Path("params.yaml").write_text(content)
    assert words in error_output("settings")


@pytest.mark.parametrize(
    ("assignment", "words"), [("model.width=60000", "parameters"), ("model.depth=999999999", "model.depth")]
)
def test_train_rejects_an_oversized_model(assignment, words):
    source = write_source(Path("stems"))
    assert words in error_output("train", "--data", source, "--set", assignment, "--out", "model")

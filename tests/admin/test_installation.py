"""What an install and `svs doctor` say when a piece of the system is missing."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from svs.admin import installation
from svs.errors import UserError, user_message

REMEDY = "This system lacks the library libsndfile. Install it, for example with `apt install libsndfile1`."
# What soundfile 0.14 raises when its wheel holds no library and the system has none.
NO_LIBSNDFILE = "cannot load library 'libsndfile.so': libsndfile.so: cannot open shared object file"


@pytest.fixture
def without_libsndfile():
    """Runs a module in a Python whose soundfile cannot load its library."""
    Path("soundfile.py").write_text(f"raise OSError({NO_LIBSNDFILE!r})")
    variables = os.environ | {"PYTHONPATH": str(Path.cwd())}
    return lambda *arguments: subprocess.run(
        [sys.executable, "-m", *arguments], env=variables, capture_output=True, text=True
    )


def test_an_install_without_libsndfile_fails_with_one_message(without_libsndfile):
    done = without_libsndfile("svs.admin.installation", "run")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert REMEDY in done.stderr


@pytest.mark.slow
def test_doctor_starts_without_libsndfile_and_gives_the_remedy_once(without_libsndfile):
    done = without_libsndfile("svs", "doctor")
    assert (done.returncode, done.stdout.count(REMEDY)) == (2, 1)
    assert f"✗ Audio      {REMEDY}" in done.stdout
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (ImportError("libgomp.so.1: cannot open shared object file: No such file"), "apt install libgomp1"),
        (OSError("libstdc++.so.6: cannot open shared object file"), "apt install libstdc++6"),
        (OSError("cannot load library '/opt/homebrew/lib/libsndfile.dylib': dlopen("), "library libsndfile."),
        (ImportError("libcudnn.so.9: cannot open shared object file"), "apt-file search libcudnn.so"),
    ],
)
def test_any_missing_library_is_named_even_when_a_package_wraps_the_error(error, words):
    wrapped = ImportError("Importing the C extensions failed.")
    wrapped.__cause__ = error
    assert words in user_message(error)
    assert user_message(wrapped) == user_message(error)


def test_a_libsndfile_without_mp3_is_too_old(monkeypatch):
    monkeypatch.setattr(soundfile, "available_formats", lambda: {"WAV": ""})
    with pytest.raises(UserError, match=r"cannot write MP3\. Install libsndfile 1\.1"):
        installation.check_audio()


def test_a_decoder_that_gives_other_audio_is_found_out(monkeypatch):
    noise = np.random.default_rng(0).normal(size=(1, installation.RATE))
    monkeypatch.setattr("svs.audio.read.read_audio", lambda path: (noise, installation.RATE))
    with pytest.raises(UserError, match="does not decode to the same tone"):
        installation.check_audio()


def test_only_the_light_set_may_lack_a_library_of_the_pipeline(monkeypatch):
    monkeypatch.setitem(sys.modules, "dvc.repo", None)
    installation.main("light")
    with pytest.raises(SystemExit, match="This needs dvc"):
        installation.main("run")

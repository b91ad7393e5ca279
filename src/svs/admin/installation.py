"""Whether this installation works: its libraries load, and it decodes audio.

`svs doctor` shows these checks, and an install ends with `python -m svs.admin.installation light|run|all`.
A library that does not load is what they look for, so they import it themselves.
"""

import importlib
import sys
import tempfile
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from svs.environment import configure_process, musdb_for_museval, torchaudio_for_openunmix
from svs.errors import UserError, user_message
from svs.processes import tune_gc

# Modules of ours, which import what they need, and the libraries that those import only when they use them.
FOR_SEPARATING = ("svs.cli", "svs.steps.separate", "svs.serving.server", "huggingface_hub")
FOR_A_RUN = (
    *(f"svs.steps.{step}" for step in ("prepare", "search", "train", "evaluate", "register", "promote")),
    "svs.launch.local",
    "svs.dashboard.app",
    "alembic.config",
    "dvc.repo",
    "kfp.local",
    "mlflow.pyfunc",
    "pystoi",
    "torch._dynamo",
)
RATE = 44_100
MIN_CORRELATION = 0.99  # of a tone with what was decoded


def check_separating() -> str:
    _import(FOR_SEPARATING)
    return "the libraries for separating and serving load"


def check_running() -> str:
    _import(FOR_A_RUN)
    with musdb_for_museval():
        _import(["museval"])
    return "the libraries for the pipeline and the dashboard load"


def check_extras() -> None:
    """The whole installation has them, except demucs where it has no wheels."""
    if find_spec("demucs"):
        _import(["demucs.htdemucs"])
    with torchaudio_for_openunmix():
        _import(["openunmix.model"])


def check_audio() -> str:
    """Write a tone and read it back. libsndfile writes both files and reads the WAV, and FFmpeg the MP3."""
    import numpy as np
    import soundfile

    from svs.audio.read import read_audio

    tone = np.sin(2 * np.pi * 440 * np.arange(RATE) / RATE) / 2
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("WAV", "MP3"):
            if kind not in soundfile.available_formats():
                raise UserError(
                    f"libsndfile {soundfile.__libsndfile_version__} cannot write {kind}. Install libsndfile "
                    "1.1 or later, for example with `apt install libsndfile1` or `brew install libsndfile`."
                )
            path = Path(folder, f"tone.{kind.lower()}")
            soundfile.write(path, tone, RATE)
            [decoded], _ = read_audio(path)
            if len(decoded) != len(tone) or not np.corrcoef(decoded, tone)[0, 1] > MIN_CORRELATION:
                raise UserError(
                    f"A tone that was saved as {kind} does not decode to the same tone. "
                    "Install the packages av and soundfile again."
                )
    return f"a WAV and an MP3 were written and decoded, with libsndfile {soundfile.__libsndfile_version__}"


def _import(modules: Iterable[str]) -> None:
    for module in modules:
        importlib.import_module(module)


def main(part: str) -> None:
    configure_process()
    tune_gc()
    try:
        check_audio()
        check_separating()
        if part != "light":
            check_running()
        if part == "all":
            check_extras()
    except Exception as error:
        message = user_message(error)
        if message is None:
            raise
        sys.exit(f"svs cannot run here yet. {message} Then run the same command again.")


if __name__ == "__main__":
    main(sys.argv[1])

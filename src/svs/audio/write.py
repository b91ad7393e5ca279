"""Encoding audio files."""

from pathlib import Path

import soundfile

from svs.audio import Samples
from svs.storage.files import atomic_file


def write_audio(path: Path, samples: Samples, rate: int) -> None:
    """Write `(channels, samples)` as a float WAV, which never clips."""
    with atomic_file(path) as draft:
        soundfile.write(draft, samples.T, rate, format="WAV", subtype="FLOAT")

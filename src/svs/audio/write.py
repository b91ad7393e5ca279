"""Encoding audio files."""

import errno
import os
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import soundfile

from svs.audio import Samples
from svs.audio.encoding import Encoding
from svs.audio.ffmpeg import FFMPEG, last_complaint
from svs.storage.files import atomic_file

SUBTYPES = {"int16": "PCM_16", "int24": "PCM_24", "float32": "FLOAT"}
MAX_WAV_BYTES = 2**32 - 2**16  # beyond this a WAV needs the RF64 header
BLOCK_FRAMES = 2**16


def write_audio(path: Path, samples: Samples, rate: int) -> None:
    """Write `(channels, samples)` as a float WAV, which never clips."""
    frames = np.atleast_2d(samples).T
    with atomic_file(path) as draft:
        _write_lossless(draft, [frames], rate, frames.shape[1], len(frames), Encoding())


class Spool:
    """Audio gathered on disk, because how to encode it depends on its length and its peak."""

    def __init__(self, file: IO[bytes], rate: int, channels: int) -> None:
        self._file, self._rate, self._channels = file, rate, channels
        self.frames, self.peak = 0, 0.0

    def append(self, block: Samples) -> None:
        """Add `(channels, samples)`."""
        self._file.write(np.ascontiguousarray(block.T, "<f4").data)
        self.frames += block.shape[-1]
        self.peak = max(self.peak, float(np.abs(block).max()))

    def encode(self, path: Path, encoding: Encoding, gain: float = 1.0) -> None:
        """Write the file. Integer formats clamp what is still beyond full scale after `gain`."""
        self._file.seek(0)
        if encoding.format == "mp3":
            self._write_mp3(path, encoding.mp3_bitrate)
            return
        pieces = iter(lambda: self._file.read(BLOCK_FRAMES * self._channels * 4), b"")
        blocks = (np.frombuffer(raw, "<f4").reshape(-1, self._channels) * np.float32(gain) for raw in pieces)
        _write_lossless(path, blocks, self._rate, self._channels, self.frames, encoding)

    def _write_mp3(self, path: Path, kilobits: int) -> None:
        source = ["-f", "f32le", "-ar", str(self._rate), "-ac", str(self._channels), "-i", "fd:"]
        target = ["-c:a", "libmp3lame", "-b:a", f"{kilobits}k", "-f", "mp3", f"file:{path.resolve()}"]
        command = [FFMPEG, "-nostdin", "-v", "error", "-y", *source, *target]
        done = subprocess.run(command, stdin=self._file, capture_output=True)
        if done.returncode:
            full = os.strerror(errno.ENOSPC).encode() in done.stderr
            raise _write_error(errno.ENOSPC if full else errno.EIO, path, last_complaint(done.stderr))


@contextmanager
def spool(folder: Path, rate: int, channels: int) -> Iterator[Spool]:
    """A spool in a file with no name, which not even a killed process leaves behind."""
    with tempfile.TemporaryFile(dir=folder) as file:
        yield Spool(file, rate, channels)


def _write_lossless(
    path: Path, blocks: Iterable[Samples], rate: int, channels: int, frames: int, encoding: Encoding
) -> None:
    """`blocks` are `(samples, channels)`."""
    depth = encoding.depth or ("int24" if encoding.format == "flac" else "float32")
    if encoding.format == "flac":
        container = "FLAC"
    elif frames * channels * int(depth[-2:]) // 8 > MAX_WAV_BYTES:
        container = "RF64"
    else:
        container = "WAVEX" if channels > 2 else "WAV"  # only the extensible header names the speakers
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)
    try:
        with soundfile.SoundFile(descriptor, "w", rate, channels, SUBTYPES[depth], format=container) as file:
            for block in blocks:
                file.write(block)
        # libsndfile keeps quiet about a write that fails as it closes the file.
        if encoding.format == "flac":
            with soundfile.SoundFile(os.fsencode(path)) as written:
                written.seek(frames - 1)
    except (soundfile.SoundFileError, AssertionError) as error:  # soundfile asserts that all was written
        raise _write_error(errno.ENOSPC, path, "the file could not be written in full") from error


def _write_error(code: int, path: Path, cause: str) -> OSError:
    return OSError(code, cause, str(path.parent))

"""Decoding audio files: libsndfile where it knows the format, FFmpeg for the rest."""

import io
import subprocess
from pathlib import Path

import numpy as np
import soundfile

from svs.audio import Samples
from svs.audio.ffmpeg import FFMPEG
from svs.errors import UserError

# Formats that hold audio themselves. Playlists and the like would make FFmpeg open other files.
CONTAINERS = "aac,ac3,aiff,ape,asf,avi,caf,flac,matroska,mov,mp3,ogg,w64,wav,wv"


class NotAudioError(UserError):
    """The file cannot be decoded."""


def read_audio(path: Path) -> tuple[Samples, int]:
    """A file's first sound track as `(channels, samples)`, and its sample rate."""
    if not path.is_file():
        raise UserError(f"There is no file {path}. Check the path.")
    try:
        frames, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.SoundFileError:
        frames, rate = soundfile.read(io.BytesIO(_decode(path)), dtype="float32", always_2d=True)
    if not np.isfinite(frames).all():
        raise NotAudioError(f"{path} holds samples that are not numbers. Export it again.")
    return np.ascontiguousarray(frames.T), rate


def _decode(path: Path) -> bytes:
    """The file as float samples in an AU stream, a format whose header needs no length."""
    source = ["-protocol_whitelist", "file", "-format_whitelist", CONTAINERS, "-i", f"file:{path.resolve()}"]
    output = ["-map", "0:a:0", "-c:a", "pcm_f32be", "-f", "au", "pipe:1"]
    done = subprocess.run(
        [FFMPEG, "-nostdin", "-v", "error", "-xerror", *source, *output], capture_output=True
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise NotAudioError(f"{path} cannot be read as audio ({cause}). Export it again as WAV or FLAC.")
    return done.stdout

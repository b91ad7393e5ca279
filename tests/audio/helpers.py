"""Helpers that generate test audio and save it in various formats."""

import subprocess
from pathlib import Path

import numpy as np
import soundfile

from svs.audio.ffmpeg import find_ffmpeg


def tones(frames=44_100, rate=44_100, channels=2):
    """`(channels, samples)`: each channel a sweep of its own, so that a swap or a delay shows."""
    time, pitch = np.arange(frames) / rate, 200 + 37 * np.arange(channels)[:, None]
    return (0.5 * np.cos(2 * np.pi * pitch * (time + 0.2 * np.sin(time)))).astype(np.float32)


def save(path, samples, rate=44_100, **options):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        soundfile.write(file, samples.T, rate, **{"format": "WAV", "subtype": "FLOAT"} | options)
    return path


def ffmpeg(*arguments):
    command = [find_ffmpeg().ffmpeg, "-v", "error", "-nostdin", "-y", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def encode(name, samples, options="", rate=44_100):
    ffmpeg("-i", save("original.wav", samples, rate), *options.split(), name)
    return Path(name)


def snr_db(reference, estimate):
    """The signal-to-noise ratio of `estimate`, in dB."""
    return 10 * np.log10(np.sum(reference**2) / (np.sum((reference - estimate) ** 2) + 1e-20))

"""Preparing and training on 40 minutes of stems and on ten times as much: `python benchmarks/scale.py`.

The stems are mono noise at 16 kHz. Private memory leaves out the mapped corpus, which the system may drop at
any time. It is read from /proc, so this runs on Linux. The larger source takes 3 GB of temporary disk.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import soundfile

from svs.environment import configure_process

RATE, SECONDS, SONGS = 16_000, 30, 80
VALID_SONGS = 4  # in both, so that only the training data grows


def write_source(folder: Path, songs: int) -> None:
    rng = np.random.default_rng(0)
    for index in range(songs):
        song = folder / ("valid" if index < VALID_SONGS else "train") / f"song {index}"
        song.mkdir(parents=True)
        for stem in ("vocals", "accompaniment"):
            loudness = np.repeat(rng.uniform(0.02, 0.2, SECONDS), RATE)
            soundfile.write(song / f"{stem}.wav", loudness * rng.uniform(-1, 1, RATE * SECONDS), RATE)


def measure(folder: Path, *arguments: str) -> tuple[float, float]:
    """A command's seconds, and its peak private memory in MB."""
    command, peak, started = [sys.executable, "-m", "svs", *arguments], 0, time.perf_counter()
    environment = os.environ | {"SVS_WORKSPACE": str(folder / "workspace")}
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=quiet, stderr=quiet) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                memory = psutil.Process(process.pid).memory_info()
                peak = max(peak, memory.rss - memory.shared)
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - started, peak / 1e6


def figures(songs: int) -> list[float]:
    with tempfile.TemporaryDirectory(prefix="svs-bench-") as scratch:
        folder = Path(scratch)
        write_source(folder / "stems", songs)
        prepare = measure(folder, "data", "prepare", "stems")
        train = measure(folder, "train", "--data", "stems", "--steps", "200", "--out", "model")
    return [*prepare, *train]


def main() -> None:
    usual, tenfold = figures(SONGS), figures(10 * SONGS)
    labels = [f"{step}: {what}" for step in ("Prepare", "Train 200 steps") for what in ("s", "private MB")]
    print("| | 40 minutes | 400 minutes | Ratio |\n|---|--:|--:|--:|")
    for label, first, second in zip(labels, usual, tenfold, strict=True):
        print(f"| {label} | {first:.1f} | {second:.1f} | {second / first:.2f} |")


if __name__ == "__main__":
    configure_process()
    main()

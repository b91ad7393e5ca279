"""The CPU time that it takes to notice damage: `python benchmarks/checking.py`.

The songs are noise, in MUSDB18-HQ's format, and already in the system's cache. No disk is timed.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import torch

from svs.data.versions.index import open_version, verify_version
from svs.environment import configure_process
from svs.models.folder import tensors_checksum
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.steps.prepare import prepare
from svs.storage.checked_files import SETTLED_SECONDS, CheckedFiles
from svs.storage.sqlite_files import check_database
from svs.tracking.mlflow_runs import MlflowRun
from svs.workspace import Workspace

RATE = 44_100
STEMS = ("bass", "drums", "other", "vocals")
SONGS = 8
SONG_SECONDS = 30
METRIC_STEPS = 40  # of a thousand metrics each
ROUNDS = 5


def cpu_seconds(work: Callable[[], object], rounds: int = ROUNDS) -> float:
    times = []
    for _ in range(rounds):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def write_songs(folder: Path) -> None:
    rng = np.random.default_rng(0)
    for number in range(SONGS):
        song = folder / "train" / f"song {number}"
        song.mkdir(parents=True)
        for stem in STEMS:
            soundfile.write(
                song / f"{stem}.wav", rng.integers(-4000, 4000, (SONG_SECONDS * RATE, 2), "i2"), RATE
            )


def time_songs(workspace: Workspace, source: Path) -> None:
    write_songs(source)
    version = prepare(workspace, with_overrides(Settings(), {"data.source": str(source)})).version
    time.sleep(SETTLED_SECONDS)
    corpus = open_version(workspace, version)
    gigabytes = sum((corpus.folder / song.file).stat().st_size for song in corpus.songs()) / 1e9
    reading = cpu_seconds(lambda: verify_version(workspace, version, CheckedFiles(workspace, thorough=True)))
    again = cpu_seconds(lambda: open_version(workspace, version))
    print(f"Reading and checking the songs: {reading / gigabytes:.2f} s a GB")
    print(f"Opening them once they have passed: {1000 * again / SONGS:.2f} ms a song")


def time_weights() -> None:
    tensors = [torch.randn(250_000) for _ in range(100)]
    print(f"The checksum of weights: {cpu_seconds(lambda: tensors_checksum(tensors)) * 10:.2f} s a GB")


def time_database(workspace: Workspace) -> None:
    run = MlflowRun.open(workspace, "curves", "benchmark")
    for step in range(METRIC_STEPS):
        run.log_metrics({f"loss {number}": number / 7 for number in range(1000)}, step)
    megabytes = (workspace.root / "mlflow.db").stat().st_size / 1e6
    seconds = cpu_seconds(lambda: check_database(workspace.tracking_uri, thorough=True))
    print(f"Reading a database of {megabytes:.0f} MB: {1000 * seconds / megabytes:.0f} ms a MB")


def main() -> None:
    configure_process()
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace(Path(folder, "workspace"))
        time_songs(workspace, Path(folder, "stems"))
        time_weights()
        time_database(workspace)


if __name__ == "__main__":
    main()

"""CPU seconds of the signal checks on 40 minutes of stems and on ten times as much.

Run `python benchmarks/signal_checks.py`. The songs are those of `scale.py`, in an empty workspace.
"""

import tempfile
import time
from pathlib import Path

from scale import SONGS, write_source

from svs.data.ingest.scan import scan_source
from svs.data.ingest.shared_audio import shared_audio_warnings
from svs.data.versions.store import DvcStore
from svs.environment import configure_process
from svs.settings.schema import DataSettings
from svs.workspace import Workspace

REPEATS = 5


def cpu_seconds(songs: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory(prefix="svs-bench-") as folder:
        write_source(source := Path(folder, "stems"), songs)
        workspace = Workspace(Path(folder, "workspace"))
        with DvcStore(workspace).locked():
            started = time.process_time()
            found = scan_source(workspace, DataSettings(source=str(source)))
            scanned = time.process_time()
    if found.warnings:
        raise RuntimeError(f"These songs have no faults, but: {found.warnings[0]}")
    decoded = [(entry.label, entry.split, entry.decoded) for entry in found.entries if entry.decoded]
    comparing = time.process_time()
    for _ in range(REPEATS):
        shared_audio_warnings(decoded)
    return scanned - started, (time.process_time() - comparing) / REPEATS


def main() -> None:
    cpu_seconds(6)  # imports and first calls would flatter the ratio
    usual, tenfold = cpu_seconds(SONGS), cpu_seconds(10 * SONGS)
    print("| CPU seconds | 40 minutes | 400 minutes | Ratio |\n|---|--:|--:|--:|")
    labels = ["Decoding and all checks", "Of that, comparing the songs"]
    for label, first, second in zip(labels, usual, tenfold, strict=True):
        print(f"| {label} | {first:.3g} | {second:.3g} | {second / first:.1f} |")


if __name__ == "__main__":
    configure_process()
    main()

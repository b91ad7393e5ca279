"""The fast engine beside museval: `python benchmarks/scoring.py [--seconds 240] [--stems 2] [--rounds 3]`.

Both score one generated stereo song at 44.1 kHz. They take turns, each run in a fresh process with the same
threads. The engines are timed warm. The command is timed cold, in an empty workspace, so its time includes
start-up, preparing the data, the floor and the ceiling, and the report.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile
from loky import ProcessPoolExecutor
from turns import Row, print_table

from svs.audio.read import read_audio
from svs.environment import configure_process
from svs.evaluation.metrics.bss_eval import bss_eval

RATE = 44_100
ENGINES = ("museval", "fast")
STEMS = {2: ("vocals", "accompaniment"), 4: ("vocals", "drums", "bass", "other")}
ROWS = ("engine", "memory", "command")


def write_song(folder: Path, stems: tuple[str, ...], seconds: float) -> None:
    """Coloured noise: neither engine's work depends on what the song sounds like."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    shape = (round(seconds * RATE), 2)
    parts = [
        lfilter([1], [1, -0.9 + 0.2 * index], rng.normal(0, 0.03, shape), axis=0)
        for index in range(len(stems))
    ]
    mixture = sum(parts)
    for stem, part in zip(stems, parts, strict=True):
        estimate = 0.7 * part + 0.2 * mixture + rng.normal(0, 0.01, shape)
        for place, samples, subtype in (("data/test", part, "PCM_16"), ("estimates", estimate, "FLOAT")):
            (folder / place / "song").mkdir(parents=True, exist_ok=True)
            soundfile.write(folder / place / "song" / f"{stem}.wav", samples, RATE, subtype=subtype)


def time_engine(folder: Path, stems: tuple[str, ...], engine: str) -> tuple[float, float, np.ndarray]:
    """Seconds, this process's peak megabytes (the audio included), and the scores of every window."""
    references, estimates = (
        [read_audio(folder / place / "song" / f"{stem}.wav")[0] for stem in stems]
        for place in ("data/test", "estimates")
    )
    bss_eval([references[0][:, :RATE]], [estimates[0][:, :RATE]], RATE, engine)
    started = time.perf_counter()
    scores = bss_eval(references, estimates, RATE, engine)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak / 1e6, scores


def time_command(folder: Path, engine: str) -> float:
    with tempfile.TemporaryDirectory(dir=folder) as workspace:
        options = ["--data", "data", "--estimates", "estimates", "--engine", engine, "--out", "out"]
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "svs", "evaluate", *options],
            cwd=folder,
            env=os.environ | {"SVS_WORKSPACE": workspace},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - started


def figures_by_round(seconds: float, stems: tuple[str, ...], rounds: int) -> tuple[dict, float]:
    """`{row: {engine: a figure a round}}`, and the engines' largest difference in any window, in dB."""
    figures: dict = {row: defaultdict(list) for row in ROWS}
    scores = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ProcessPoolExecutor(1) as process:  # a child inherits its parent's peak memory
            process.submit(write_song, folder, stems, seconds).result()
        for engine in ENGINES * rounds:
            with ProcessPoolExecutor(1) as process:
                took, peak, scores[engine] = process.submit(time_engine, folder, stems, engine).result()
            for row, figure in zip(ROWS, (took, peak, time_command(folder, engine)), strict=True):
                figures[row][engine].append(figure)
    return figures, float(np.abs(scores["fast"] - scores["museval"]).max())


def measure(rounds: int, seconds: float = 240, stems: int = 2) -> tuple[list[Row], list[str]]:
    """The rows, and a note on how far the engines differ."""
    figures, difference = figures_by_round(seconds, STEMS[stems], rounds)
    pairs = {row: [figures[row][engine] for engine in ENGINES] for row in ROWS}
    rows = [
        Row(f"SDR, SIR, SAR and ISR of {stems} stereo stems of {seconds:g} s", "`museval`", *pairs["engine"]),
        Row("Peak memory of that process", "`museval`", *pairs["memory"], unit="MB"),
        Row("The whole `svs evaluate --estimates` on them", "`--engine museval`", *pairs["command"]),
    ]
    return rows, [f"The engines differ by at most {difference:.1e} dB in any window and metric."]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=240)
    parser.add_argument("--stems", type=int, choices=STEMS, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    print_table(*measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    configure_process()
    main()

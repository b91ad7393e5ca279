"""`svs separate` on a song and on one ten times as long: `python benchmarks/long_song.py [--minutes 6]`.

The songs are stereo noise at 44.1 kHz, and the model is a small untrained U-Net, so that the audio and not
the network decides the memory. An hour takes 6 GB of temporary disk.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

RATE = 44_100
MAKE_MODEL = """
from pathlib import Path
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import save_model
section = {"family": "unet", "block": "tdf", "depth": 3, "width": 4, "n_fft": 512, "hop": 256}
save_model(build_model(section, Signature(sample_rate=8000, channels=2, stems=["vocals"])), Path("model"))
"""


def separate(folder: Path, minutes: float) -> tuple[float, float]:
    """The command's seconds, and its peak resident memory in MB."""
    second = np.random.default_rng(0).integers(-8000, 8000, (RATE, 2), np.int16)
    with soundfile.SoundFile(folder / "song.wav", "w", RATE, 2) as file:
        for _ in range(round(minutes * 60)):
            file.write(second)
    command = [sys.executable, "-m", "svs", "separate", "song.wav", "--model", "model"]
    started = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    assert status == 0
    assert soundfile.info(folder / "separated/song/vocals.wav").frames == round(minutes * 60) * RATE
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def compare(make_model: str, minutes: float) -> tuple[tuple[float, float], tuple[float, float]]:
    """`separate` for both lengths, with the model that the program `make_model` saves."""
    with tempfile.TemporaryDirectory(prefix="svs-bench-") as folder:
        # In another process: a child's peak memory starts from its parent's, so this one stays free of torch.
        subprocess.run([sys.executable, "-c", make_model], cwd=folder, check=True)
        return separate(Path(folder), minutes), separate(Path(folder), 10 * minutes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=6, help="of the shorter song")
    minutes = parser.parse_args().minutes
    short, long = compare(MAKE_MODEL, minutes)
    print(f"| | {minutes:g} minutes | {10 * minutes:g} minutes | Ratio |\n|---|---|---|---|")
    for label, first, second in zip(("Time, s", "Peak memory, MB"), short, long, strict=True):
        print(f"| {label} | {first:.1f} | {second:.1f} | {second / first:.2f} |")


if __name__ == "__main__":
    main()

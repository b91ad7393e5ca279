"""`svs plan` beside real trainings on this machine: `python benchmarks/plan.py [PRESET ...]`.

Each training is `svs train` on synthetic songs, in a process of its own. It takes about five minutes.
"""

import json
import os
import subprocess
import sys
import tempfile

from svs.processes import python_module

STEP_SECONDS = 10  # that each training is planned to take
SONGS = ["data.synthetic.train_songs=6", "data.synthetic.test_songs=1", "data.synthetic.seconds=4"]
FULL_BAND = ["data.sample_rate=44100", "data.channels=2"]
CASES = {
    "unet-small": [],
    "dgru-small": [],
    "bs-roformer-small": [],
    "scnet-small": [],
    "catnet-small": [],
    "tfc-tdf-7": [*FULL_BAND, "train.batch_size=2"],
    "scnet": [*FULL_BAND, "stems=[vocals]", "train.batch_size=1", "model.seconds=4", "model.overlaps=1"],
    "bs-roformer": [*FULL_BAND, "model.width=128", "model.depth=2", "model.seconds=2", "model.overlaps=1"],
    "dttnet": [*FULL_BAND, "train.batch_size=1", "model.frames=64"],
}


def svs(folder: str, *arguments: str) -> tuple[dict, float]:
    """A command's result, and its peak memory in GiB."""
    command = [*python_module("svs"), *arguments, "--json"]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: svs {' '.join(arguments)}")
    return json.loads(output), usage.ru_maxrss / 2**20


def compare(folder: str, preset: str) -> str:
    assignments = [*SONGS, *CASES.get(preset, []), "train.validations=1", "train.compile=never"]
    options = ["--preset", preset, *(f"--set={assignment}" for assignment in assignments)]
    planned, _ = svs(folder, "plan", *options)
    steps = max(round(STEP_SECONDS / planned["step_seconds"]), 4)
    trained, gib = svs(folder, "train", *options, "--steps", str(steps), "--out", "model")
    pairs = [(planned["host_gib"], gib), (planned["step_seconds"], trained["seconds"] / steps)]
    figures = " | ".join(f"{ours:.3g} | {real:.3g} | {ours / real:.2f}" for ours, real in pairs)
    return f"| `{preset}` | {figures} |"


if __name__ == "__main__":
    print("| Preset | Planned GiB | Real | Ratio | Planned seconds a step | Real | Ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or CASES:
            print(compare(scratch, name), flush=True)

"""The memory of two ranks and their launcher, training and then resuming: `python benchmarks/resume.py`.

The model is wide and its chunks are short, so that the checkpoint is large beside all else. It needs 8 GB.
"""

import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import psutil

from svs.processes import python_module
from svs.storage.shared_file import SharedFile
from svs.training.checkpoint import stored_state

SETTINGS = [
    *("model.width=2560", "model.depth=2", "model.groups=32", "model.seconds=0.1", "separate.batch_size=64"),
    *("train.optimizer=adamw", "train.average=0.99", "train.batch_size=2", "train.validations=2"),
    *("data.synthetic.train_songs=6", "data.synthetic.test_songs=1", "data.synthetic.seconds=2"),
    "train.checkpoint_seconds=1",
]
STEPS = 12
POLL_SECONDS = 0.05


def high_water_marks(folder: str, stop_at: int | None = None) -> dict[str, float]:
    """Each process's peak in GiB, as Linux keeps it, over a training that ends or is stopped at a step."""
    options = [
        "--preset=dgru-small",
        "--nproc=2",
        f"--steps={STEPS}",
        *(f"--set={each}" for each in SETTINGS),
    ]
    command = [*python_module("svs"), "train", "--out=model", *options]
    launcher = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peaks: dict[str, float] = defaultdict(float)
    while launcher.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):  # a process has just ended
            ranks = {f"Rank {each.environ().get('RANK')}": each for each in launcher.children(recursive=True)}
            for name, process in {"Launcher": launcher, **ranks}.items():
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks[name] = max(peaks[name], int(status.split("VmHWM:")[1].split()[0]) / 2**20)
        if stop_at and any(stored_state(SharedFile(path)).step >= stop_at for path in checkpoints(folder)):
            launcher.terminate()
            stop_at = None
        time.sleep(POLL_SECONDS)
    return {name: peaks[name] for name in ("Rank 0", "Rank 1", "Launcher")}


def checkpoints(folder: str) -> list[Path]:
    return list(Path(folder).glob("workspace/checkpoints/[!.]*.safetensors"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as unbroken, tempfile.TemporaryDirectory() as broken:
        training = high_water_marks(unbroken)
        high_water_marks(broken, stop_at=2)
        (checkpoint,) = checkpoints(broken)
        state = stored_state(SharedFile(checkpoint))
        assert not state.finished
        print(f"A checkpoint of {checkpoint.stat().st_size / 1e9:.2f} GB, at step {state.step} of {STEPS}\n")
        resuming = high_water_marks(broken)
        assert stored_state(SharedFile(checkpoint)).finished
    print("| Process | Unbroken, GiB | Resumed | Ratio |\n|---|--:|--:|--:|")
    for name, peak in training.items():
        print(f"| {name} | {peak:.2f} | {resuming[name]:.2f} | {resuming[name] / peak:.2f} |")

"""A first `make run`'s time and disk, and its install beside pip's: `python benchmarks/first_run.py`.

Each starts from a fresh clone of the last commit, has empty caches, and downloads all that it installs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def megabytes(folder: Path, *left_out: str) -> int:
    """On the disk, so a file with several links counts once."""
    command = ["du", "-sm", *(f"--exclude={pattern}" for pattern in left_out), folder]
    return int(subprocess.run(command, capture_output=True, check=True).stdout.split()[0])


def clone(folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "svs"], check=True)
    return folder / "svs"


def seconds(checkout: Path, *commands: list[str]) -> float:
    """What the commands take in `checkout`, whose caches are kept beside it."""
    caches = checkout.with_name("caches")
    caches.mkdir(exist_ok=True)
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("SVS_", "PYTHON"))}
    environment = inherited | {"XDG_CACHE_HOME": str(caches), "TMPDIR": str(caches), "TORCH": "cpu"}
    started = time.monotonic()
    for command in commands:
        subprocess.run(command, cwd=checkout, env=environment, check=True)
    return time.monotonic() - started


def seconds_with_pip(checkout: Path) -> float:
    """One pip at its quickest, which must be able to find torch's CPU build, and then the same check."""
    pins = (checkout / "requirements-run.lock").read_text().splitlines()
    pins = [pin for pin in pins if not pin.startswith(("cuda-", "nvidia-", "triton=="))]
    pins = [f"{pin}+cpu" if pin.startswith("torch==") else pin for pin in pins]
    install = [".venv/bin/pip", "install", "-qq", "--no-cache-dir", "--no-compile", "--no-deps"]
    return seconds(
        checkout,
        [sys.executable, "-m", "venv", ".venv"],
        [*install, "--upgrade", "--constraint", "requirements.lock", "pip"],
        [*install, *pins, "--editable", "."],
        [".venv/bin/python", "-m", "svs.admin.installation", "run"],
    )


def time_first_run(folder: Path) -> None:
    theirs = seconds_with_pip(clone(folder / "pip"))
    checkout = clone(folder / "make")
    ours = seconds(checkout, ["make", ".venv/.installed-to-run"])
    run = seconds(checkout, ["make", "run"])
    print(f"Installing: {ours:.0f} s, and {theirs:.0f} s with one pip, a ratio of {theirs / ours:.1f}.")
    print(f"`make run`: {ours + run:.0f} s in all, and {megabytes(checkout.parent, '.git')} MB on the disk.")


def compare_environments(folder: Path) -> None:
    """The whole one is the light one after `pip install .`. Bytecode is not counted."""
    checkout = clone(folder)
    subprocess.run(["make", "light"], cwd=checkout, check=True)
    environment = checkout / ".venv-light"
    left_out = ("site-packages/torch", "__pycache__")
    light = megabytes(environment, *left_out)
    install = ["install", "--quiet", "--no-compile", "--constraint", "requirements.lock", "."]
    subprocess.run([environment / "bin" / "pip", *install], cwd=checkout, check=True)
    whole = megabytes(environment, *left_out)
    print(f"Without torch: light {light} MB, whole {whole} MB, a share of {light / whole:.0%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--light", action="store_true", help="Size the light and the whole environment.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.light:
            compare_environments(Path(scratch))
        else:
            time_first_run(Path(scratch))

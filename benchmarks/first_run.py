"""The time and the disk of a first `make run`, beside an earlier commit's: `python benchmarks/first_run.py`.

Each commit is cloned afresh and has empty caches. Both download all that they install.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FORMAT_1 = "6b4d7b3465dcbd0ecce6bc2b2ad13bbe7fb4e8dc"


def megabytes(folder: Path, *left_out: str) -> int:
    """On the disk, so a file with several links counts once."""
    command = ["du", "-sm", *(f"--exclude={pattern}" for pattern in left_out), folder]
    return int(subprocess.run(command, capture_output=True, check=True).stdout.split()[0])


def clone(commit: str, folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "svs"], check=True)
    subprocess.run(["git", "checkout", "--quiet", commit], cwd=folder / "svs", check=True)
    return folder / "svs"


def first_run(commit: str, folder: Path) -> dict[str, float]:
    checkout, caches = clone(commit, folder), folder / "caches"
    caches.mkdir()
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("SVS_", "PYTHON"))}
    environment = inherited | {"XDG_CACHE_HOME": str(caches), "TMPDIR": str(caches)}
    started = time.time()
    subprocess.run(["make", "run"], cwd=checkout, env=environment, check=True)
    return {
        "Time, s": time.time() - started,
        "Of which installing, s": max(path.stat().st_mtime for path in checkout.glob(".venv/.installed*"))
        - started,
        "The folder afterwards, MB": megabytes(checkout, ".git"),
        "The same with the caches, MB": megabytes(folder, ".git"),
    }


def compare_first_runs(earlier: str, folder: Path) -> None:
    theirs, ours = first_run(earlier, folder / "earlier"), first_run("HEAD", folder / "now")
    print(f"| `make run` | {earlier[:7]} | Now | Share |\n|---|--:|--:|--:|")
    for what in ours:
        print(f"| {what} | {theirs[what]:.0f} | {ours[what]:.0f} | {ours[what] / theirs[what]:.0%} |")


def compare_environments(folder: Path) -> None:
    """The whole one is the light one after `pip install .`. uv writes no bytecode, so none is counted."""
    checkout = clone("HEAD", folder)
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
    parser.add_argument("--against", default=FORMAT_1, metavar="COMMIT")
    parser.add_argument("--light", action="store_true", help="Size the light and the whole environment.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.light:
            compare_environments(Path(scratch))
        else:
            compare_first_runs(options.against, Path(scratch))

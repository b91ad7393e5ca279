"""The `cpu` profile's search and training, beside those of another checkout, at equal time.

    python benchmarks/search_live.py MIR1K CHECKOUT [--shorten 12]

CHECKOUT has the fixed search of format 1. It runs first, and the timed search gets the seconds that it took.
Both then train for the same minutes. With `--shorten`, trials are also scored on fewer songs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean

TRAIN_MINUTES, TRIAL_MINUTES = 31, 1.2  # the profile's
SHORTENED_VALID_TRACKS = 4
STARTUP_SECONDS = 10  # set aside for starting a worker, which a timed search does not count


def search_and_train(assignments: list[str]) -> None:
    """In a child process, through functions that both checkouts have."""
    from svs.cli.options import settings_from
    from svs.steps.prepare import prepare
    from svs.steps.search import search
    from svs.steps.train import train
    from svs.workspace import Workspace

    workspace, settings = Workspace.current(), settings_from(None, "cpu", assignments, searching=True)
    version = prepare(workspace, settings).version
    started = time.monotonic()
    found = search(workspace, settings, version)
    searched = time.monotonic()
    trained = train(workspace, settings, version, Path("model"), found)
    figures = {"search": searched - started, "total": time.monotonic() - started, "sdr": trained.valid_sdr}
    Path("result.json").write_text(json.dumps(figures | {"winner": list(found.best_params.values())}))


def measure(label: str, checkout: Path, settings: dict[str, object]) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        paths = {"PYTHONPATH": str(checkout / "src"), "SVS_WORKSPACE": f"{folder}/workspace"}
        command = [sys.executable, __file__, "--child", *(f"{k}={v}" for k, v in settings.items())]
        subprocess.run(command, cwd=folder, env=os.environ | paths, check=True)
        result = json.loads(Path(folder, "result.json").read_text())
    cells = f"{result['search']:.0f} | {result['total']:.0f} | {result['sdr']:.2f}"
    print(f"| {settings['seed']} | {label} | {result['winner']} | {cells} |", flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("checkout", type=lambda path: Path(path).resolve())
    parser.add_argument("--shorten", type=float, default=1)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    shared = {"data.source": options.data, "train.minutes": TRAIN_MINUTES / options.shorten}
    if options.shorten > 1:
        shared["search.valid_tracks"] = SHORTENED_VALID_TRACKS
    print("| Seed | Search | Winner | Search, s | In all, s | SDR |\n|--:|---|---|--:|--:|--:|")
    gains = []
    for seed in options.seeds:
        trials = {"seed": seed, "search.minutes": TRIAL_MINUTES / options.shorten}
        fixed = measure("Fixed", options.checkout, shared | trials)
        minutes = {"seed": seed, "search.total_minutes": (fixed["search"] - STARTUP_SECONDS) / 60}
        gains.append(measure("Timed", Path(__file__).parents[1], shared | minutes)["sdr"] - fixed["sdr"])
    print(f"The timed search gains {fmean(gains):.2f} dB.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        search_and_train(sys.argv[2:])
    else:
        main()

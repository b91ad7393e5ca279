"""Quality by minutes of training on MIR-1K: `python benchmarks/quality.py FOLDER [--minutes 5 60]`.

Each row is one run, scored on the test split. Up to five minutes, Open-Unmix gets the same data and time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from svs.environment import configure_process

PEER_MINUTES = 5


def svs(*arguments: object) -> dict:
    command = [sys.executable, "-m", "svs", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def vocals(data: Path, *what: object) -> dict:
    return svs("evaluate", "--data", data, "--out", "scores", *what)["scores"]["vocals"]


def report(system: str, minutes: float, steps: int, scores: dict) -> None:
    print(f"| {system} | {minutes:g} | {steps:,} | {scores['SDR']:.3f} | {scores['GNSDR']:.3f} |", flush=True)


def measure(data: Path, minutes: float) -> None:
    steps = svs("train", "--data", data, "--profile", "cpu", "--minutes", minutes, "--out", "model")["steps"]
    model = ["--model", "model", "--profile", "cpu"]
    report("svs", minutes, steps, vocals(data, *model))
    report(
        "The same model with `--backend eager`", minutes, steps, vocals(data, *model, "--backend", "eager")
    )
    if minutes <= PEER_MINUTES:
        from open_unmix import train_and_separate

        steps = train_and_separate(svs("data", "prepare", data)["version"], minutes, Path("estimates"))
        report("Open-Unmix", minutes, steps, vocals(data, "--estimates", "estimates"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("--minutes", type=float, nargs="+", default=[5, 60])
    parser.add_argument("--keep", type=Path, help="work in this folder, and leave the last model there")
    options = parser.parse_args()
    print("| System | Minutes | Steps | SDR | GNSDR |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as temporary:
        os.chdir(options.keep or temporary)
        os.environ["SVS_WORKSPACE"] = str(Path("workspace").resolve())
        for minutes in options.minutes:
            measure(options.data, minutes)


if __name__ == "__main__":
    configure_process()
    main()

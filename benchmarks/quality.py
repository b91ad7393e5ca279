"""Quality by minutes of training: `python benchmarks/quality.py FOLDER [--minutes 5 60] [--seeds 0 1 2]`.

Each row is one `svs train --profile cpu`, scored on the test split.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from itertools import product
from pathlib import Path

from turns import add_avx2_option

from svs.environment import configure_process


def svs(*arguments: object) -> dict:
    command = [sys.executable, "-m", "svs", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def vocals(data: Path, model: str, *options: object) -> dict:
    quickly = ["--engine", "fast", "--set", "evaluate.examples=0"]
    return svs("evaluate", "--data", data, "--model", model, "--out", "scores", *quickly, *options)["scores"][
        "vocals"
    ]


@contextmanager
def empty_workspace(folder: Path | None = None) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as temporary, chdir(folder or temporary):
        os.environ["SVS_WORKSPACE"] = str(Path("workspace").resolve())
        yield


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("--minutes", type=float, nargs="+", default=[5, 60])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--keep", type=Path, help="work in this folder, and leave the last model there")
    add_avx2_option(parser)
    options = parser.parse_args()
    print("| Minutes | Seed | Steps | Validation SDR | SDR | GNSDR |\n|--:|--:|--:|--:|--:|--:|")
    with empty_workspace(options.keep):
        for minutes, seed in product(options.minutes, options.seeds):
            budget = ["--profile", "cpu", "--minutes", minutes, "--set", f"seed={seed}"]
            trained = svs("train", "--data", options.data, "--out", "model", *budget)
            scores = vocals(options.data, "model", "--profile", "cpu")
            figures = " | ".join(
                f"{each:.2f}" for each in (trained["valid_sdr"], scores["SDR"], scores["GNSDR"])
            )
            print(f"| {minutes:g} | {seed} | {trained['steps']:,} | {figures} |", flush=True)


if __name__ == "__main__":
    configure_process()
    main()

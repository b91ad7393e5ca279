"""What `make run` spends on start-up and orchestration: `python benchmarks/overhead.py`.

The whole pipeline runs in an empty workspace with next to no work to do. All its time is counted.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

from turns import Row, in_turns, print_table

NO_WORK = {
    "data.synthetic": "{train_songs: 12, test_songs: 1, seconds: 2}",
    "search.steps": 2,
    "train.steps": 3,
}


def python(*arguments: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"SVS_WORKSPACE": folder, "MLFLOW_DISABLE_TELEMETRY": "true"}
        subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True
        )


def measure(rounds: int) -> tuple[list[Row], list[str]]:
    imports = partial(python, "-c", "import torch, mlflow")
    run = partial(python, "-m", "svs", "run", *(f"--set={key}={value}" for key, value in NO_WORK.items()))
    imports()
    return [
        in_turns("`svs run` with next to no work", "One `import torch, mlflow`", imports, run, rounds)
    ], []


if __name__ == "__main__":
    print_table(*measure(rounds=3))

"""What `make run` spends on start-up and orchestration: `python benchmarks/overhead.py`.

The whole pipeline runs in an empty workspace with next to no work to do, so all its time counts as overhead.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

from turns import Row, print_table, timed

NO_WORK = {
    "data.synthetic": "{train_songs: 12, test_songs: 1, seconds: 2}",
    "search.steps": 2,
    "train.steps": 3,
}


def seconds(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"SVS_WORKSPACE": folder, "MLFLOW_DISABLE_TELEMETRY": "true"}
        command = [sys.executable, *arguments]
        return timed(
            partial(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
        )


def measure(rounds: int) -> tuple[list[Row], list[str]]:
    imports = ["-c", "import torch, mlflow"]
    run = ["-m", "svs", "run", *(f"--set={key}={value}" for key, value in NO_WORK.items())]
    seconds(*imports)
    took = [seconds(*arguments) for arguments in (imports, run) * rounds]
    return [Row("`svs run` with no work to do", "One `import torch, mlflow`", took[0::2], took[1::2])], []


if __name__ == "__main__":
    print_table(*measure(rounds=3))

"""The table that `make test-gpu` ends with."""

import os
import platform
from collections import defaultdict

import pytest
import torch

from tests.gpu.cases import DEVICE

COLUMNS = ["gradients", "loss", "resume", "separating", "memory", "speed", "time"]
HEADINGS = [
    "Worst gradient's error",
    "Loss, end over start",
    "Resumed loss over unbroken",
    "Agrees with the CPU",
    "Planned memory over real",
    "Speed over eager fp32",
    "Planned time over real",
]


def pytest_configure():
    if DEVICE.type == "cuda" and not torch.cuda.is_available():
        pytest.exit("PyTorch finds no GPU. Check the driver, and that this torch is a CUDA build.", 2)
    if DEVICE.type == "cpu":
        torch.set_num_threads(1)
        os.environ["OMP_NUM_THREADS"] = "1"


def pytest_terminal_summary(terminalreporter):
    cases = defaultdict(dict)
    others = []
    for outcome in ("passed", "failed", "error", "skipped"):
        for report in terminalreporter.stats.get(outcome, []):
            figures = dict(getattr(report, "user_properties", []))
            case = figures.pop("case", None)
            if case is None:
                others.append(f"- `{report.nodeid.rpartition('::')[2]}`: {outcome}")
            elif outcome in ("failed", "error"):
                column = figures.pop("column")
                cases[case][column] = f"**FAILED** {figures.get(column, '')}"
            else:
                cases[case] |= figures

    if DEVICE.type == "cuda":
        where = f"{torch.cuda.device_count()} × {torch.cuda.get_device_name()}, CUDA {torch.version.cuda}"
    else:
        where = "A CPU, at a tiny size"
    lines = [f"{where}, torch {torch.__version__}, Python {platform.python_version()}", ""]
    rows = [["Family", "Precision", *HEADINGS], ["---"] * (2 + len(HEADINGS))]
    rows += [
        [*case, *(cells.get(column, "–") for column in COLUMNS)] for case, cells in sorted(cases.items())
    ]
    lines += [f"| {' | '.join(row)} |" for row in rows]
    terminalreporter.section("paste this into an issue")
    terminalreporter.write_line("\n".join([*lines, "", *sorted(others)]))

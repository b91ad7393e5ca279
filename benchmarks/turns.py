"""Timing contenders side by side: each in a process of its own, warm, with equal threads, taking turns."""

import argparse
import os
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from loky import ProcessPoolExecutor

Work = Callable[[], object]

# PyTorch, oneDNN (also in OpenVINO), MKL, NumPy and OpenBLAS. ONNX Runtime has no such variable, so
# on a wider processor it keeps an advantage.
AVX2_ONLY = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
}

_ready: list[Work] = []


def add_avx2_option(parser: argparse.ArgumentParser) -> None:
    """Parse the options before those libraries are imported."""

    class HoldToAvx2(argparse.Action):
        def __call__(self, *_: object) -> None:
            os.environ.update(AVX2_ONLY)

    parser.add_argument("--avx2", action=HoldToAvx2, nargs=0, help="hold every contender to AVX2")


@dataclass(frozen=True)
class Row:
    """One comparison, with a measurement for each round. Lower is better."""

    work: str
    peer: str
    theirs: list[float]
    ours: list[float]
    unit: str = "s"

    @property
    def ratio(self) -> float:
        return statistics.median(self.theirs) / statistics.median(self.ours)


def take_turns(contenders: Mapping[str, Callable[[], Work]], rounds: int) -> dict[str, list[float]]:
    """Each contender's seconds in each round. A contender sets up, warms up, and returns the work to time."""
    with ExitStack() as stack:
        processes = {name: stack.enter_context(ProcessPoolExecutor(1)) for name in contenders}
        for name, process in processes.items():
            process.submit(_set_up, contenders[name]).result()
        seconds: dict[str, list[float]] = {name: [] for name in contenders}
        for name in [*contenders] * rounds:
            seconds[name].append(processes[name].submit(_time).result())
    return seconds


def in_turns(work: str, peer: str, theirs: Work, ours: Work, rounds: int) -> Row:
    """As `take_turns`, for whole commands, which start cold in processes of their own."""
    took = [timed(each) for each in (theirs, ours) * rounds]
    return Row(work, peer, took[0::2], took[1::2])


def _set_up(contender: Callable[[], Work]) -> None:
    _ready.append(contender())


def _time() -> float:
    return timed(_ready[0])


def timed(work: Work, clock: Callable[[], float] = time.perf_counter) -> float:
    started = clock()
    work()
    return clock() - started


def spread(figures: list[float]) -> str:
    middle, low, high = (float(f"{pick(figures):.3g}") for pick in (statistics.median, min, max))
    return f"{middle:g} ({low:g}–{high:g})"


def print_table(rows: Iterable[Row], notes: Iterable[str] = ()) -> None:
    print("| Work | Beside | Theirs | svs | Ratio |\n|---|---|--:|--:|--:|")
    for row in rows:
        figures = " | ".join(f"{spread(each)} {row.unit}" for each in (row.theirs, row.ours))
        print(
            f"| {row.work} | {row.peer} | {figures} | {row.ratio:.{(row.ratio < 1) + (row.ratio < 100)}f}× |"
        )
    print("", *notes, sep="\n")

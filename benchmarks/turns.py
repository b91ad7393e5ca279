"""Timing contenders side by side: each in a process of its own, warm, with equal threads, taking turns."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from loky import ProcessPoolExecutor

Work = Callable[[], object]

_ready: list[Work] = []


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
        print(f"| {row.work} | {row.peer} | {figures} | {row.ratio:.{1 if row.ratio < 100 else 0}f}× |")
    print("", *notes, sep="\n")

"""Running jobs in parallel, in fresh processes that import only what the job needs."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from types import TracebackType
from typing import Self, TypeVar

from loky import ProcessPoolExecutor

from svs.environment import configure_process
from svs.errors import UserError
from svs.processes import tune_gc
from svs.resources import available_memory, usable_cores

K = TypeVar("K")
T = TypeVar("T")

ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


def affordable_workers(bytes_each: int) -> int:
    """One worker per CPU core, limited by free memory."""
    return max(1, min(usable_cores(), available_memory() // bytes_each))


def _start_worker(parent: int) -> None:
    configure_process()
    tune_gc()
    _exit_with_parent(parent)


def _exit_with_parent(parent: int) -> None:
    """A worker whose parent is killed would otherwise wait for its next job for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class WorkerPool:
    """`count` processes with one BLAS thread each, started by the first job. A count of 1 is this process."""

    def __init__(self, count: int) -> None:
        self._pool = None
        if count > 1:
            self._pool = ProcessPoolExecutor(
                count, initializer=_start_worker, initargs=(os.getpid(),), env=ONE_THREAD
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=error is not None)

    def run(self, jobs: Mapping[K, Callable[[], T]]) -> Iterator[tuple[K, T]]:
        """Each job's key and result, as they finish."""
        if not self._pool:
            yield from ((key, job()) for key, job in jobs.items())
            return
        try:
            keys = {self._pool.submit(job): key for key, job in jobs.items()}
            yield from ((keys[future], future.result()) for future in as_completed(keys))
        except BrokenProcessPool as error:
            raise UserError(
                "A scoring process was killed, most likely for want of memory. Run the command again with "
                "--engine fast or --set evaluate.workers=1: the tracks scored so far are kept."
            ) from error

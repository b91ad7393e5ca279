"""On two cores, a batch of short chunks as two halves with a thread each.

Threads that share each operation wait for each other hundreds of times in a batch, which costs more than the
work when other programs want the cores. With halves they wait once, and a quiet machine is as fast.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from svs.audio import Samples

HALVES = 2
MIN_CHUNKS = 4  # with fewer, the threads would mostly wait for the GIL

_pool: list[ThreadPoolExecutor] = []
_starting = threading.Lock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.clear)  # a child has none of its threads


def in_halves(run: Callable[[Samples], Samples], chunks: Samples) -> Samples:
    """`run(chunks)`, for `(batch, ...)` whose rows do not depend on each other."""
    if torch.get_num_threads() != HALVES or len(chunks) < MIN_CHUNKS:
        return run(chunks)
    with _starting:
        if not _pool:
            _pool.append(_single_threaded_pool())
    return np.concatenate(list(_pool[0].map(run, np.array_split(chunks, HALVES))))


def _single_threaded_pool() -> ThreadPoolExecutor:
    together = threading.Barrier(HALVES)  # or one thread could take both calls

    def use_one_thread(_: int) -> None:
        torch.get_num_threads()  # a thread's first call gives it the process's number
        torch.set_num_threads(1)
        together.wait()

    pool = ThreadPoolExecutor(HALVES, "svs-half")
    list(pool.map(use_one_thread, range(HALVES)))
    torch.set_num_threads(HALVES)  # the latest number is also that of threads to come
    return pool

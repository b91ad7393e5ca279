"""Starting svs's own processes, so that none outlives its parent."""

import atexit
import gc
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from svs import fork_client

TERMINATED = 128 + signal.SIGTERM  # the exit status after SIGTERM, as a shell gives it
GRACE_SECONDS = 25.0  # Kubernetes allows a pod 30


def python_module(name: str) -> list[str]:
    """The command that runs a module. `-P` keeps a user's own files from shadowing a library."""
    return [sys.executable, "-P", "-m", name]


def forked_module(name: str) -> list[str]:
    """As `python_module`, but through the run's fork server if it has one, which saves the imports."""
    if fork_client.ADDRESS not in os.environ:
        return python_module(name)
    return [sys.executable, "-P", "-S", fork_client.__file__, name]


def tune_gc() -> None:
    """For a single-job process: scanning torch's and MLflow's objects for cycles slows startup and exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


@contextmanager
def quick_imports() -> Iterator[None]:
    """As `tune_gc`, for a process that must go on collecting: what the block imports is never scanned."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def quick_exit() -> Iterator[None]:
    """Around all that a forked process does. If that ends well, its modules are not freed one by one.

    Freeing them would copy nearly every page that it shares with its parent. Its threads are still joined,
    and the exit handlers that the block registered still run.
    """

    def leave() -> None:
        logging.shutdown()
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)

    atexit.register(leave)  # the first to be registered is the last to run
    try:
        yield
    except BaseException:
        atexit.unregister(leave)
        raise


def on_parent_exit(action: Callable[[], object]) -> None:
    """Call `action` when standard input closes, as a pipe from the parent does however the parent ends."""

    def wait() -> None:
        while os.read(0, 1024):
            pass
        action()

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def on_sigterm(action: Callable[[], object]) -> Iterator[None]:
    """Within the block SIGTERM calls `action` instead of ending the process. Main thread only."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def exit_on_sigterm() -> AbstractContextManager[None]:
    """Within the block SIGTERM ends the process cleanly, running every `finally`."""
    return on_sigterm(lambda: sys.exit(TERMINATED))


def terminate_processes(processes: Collection[subprocess.Popen[Any]]) -> None:
    """End processes, leaving them time for a checkpoint."""
    for process in processes:
        process.terminate()
    for process in processes:
        stdin_pipe, process.stdin = process.stdin, None  # `communicate` would close it, and so end them early
        try:
            process.communicate(timeout=GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        finally:
            if stdin_pipe:
                stdin_pipe.close()

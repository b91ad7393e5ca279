"""Every change to a process that a dependency forces, each with its reason.

svs's own processes call `configure_process` when they start. Code that may run in someone else's program,
through `svs.load`, uses the context managers instead, which leave the process as they found it.
"""

import ctypes
import importlib
import logging
import os
import platform
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from pathlib import Path
from types import ModuleType
from typing import Any

LIBRARY_VARIABLES = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DVC_NO_ANALYTICS": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # standard output is for results
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    # Or an MLflow server sends its clients to its S3 store, whose address may exist only in the cluster.
    "MLFLOW_ENABLE_PROXY_MULTIPART_DOWNLOAD": "false",
    "MLFLOW_ENABLE_PROXY_MULTIPART_UPLOAD": "false",
    "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # it asks for permissions on the bucket itself
}

# `torch.compile` then runs a module eagerly if it cannot compile it. PyTorch has no public setting for that.
COMPILER_VARIABLES = {"TORCHDYNAMO_SUPPRESS_ERRORS": "1"}

# How long one of OpenMP's threads spins for the others before it sleeps. By default that is milliseconds,
# which on a busy machine keeps the awaited thread from a core. Never spinning would slow a quiet machine.
SPIN_VARIABLE = "GOMP_SPINCOUNT"
SPINS = 1000

# Of glibc's malloc.h.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
M_MMAP_MAX = -4
KEPT_BLOCK_BYTES = 2**25  # the most that glibc allows
KEPT_BYTES = 2**28

_ContextFactory = Callable[[], AbstractContextManager[None]]


def configure_process(mlflow_retries: int | None = None) -> None:
    """Turn telemetry and library logs off and limit the threads, here and in child processes.

    Call it before those libraries are imported. A variable that the user has set is left alone.
    This process then also keeps some of the memory that it frees.
    """
    from svs.resources import thread_limit  # it needs psutil, which separating does not

    retries = {} if mlflow_retries is None else {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": str(mlflow_retries)}
    waiting = {} if "OMP_WAIT_POLICY" in os.environ else {SPIN_VARIABLE: str(SPINS)}
    for name, value in (LIBRARY_VARIABLES | COMPILER_VARIABLES | thread_limit() | waiting | retries).items():
        os.environ.setdefault(name, value)
    logging.getLogger("urllib3.connectionpool").setLevel(logging.ERROR)  # it warns of each retry
    _set_malloc_options({M_MMAP_THRESHOLD: KEPT_BLOCK_BYTES, M_TRIM_THRESHOLD: KEPT_BYTES})


def keep_all_freed_memory() -> None:
    """For a training on a CPU, whose activations are more than `configure_process` keeps."""
    _set_malloc_options({M_MMAP_MAX: 0, M_TRIM_THRESHOLD: 2**31 - 1})


def _set_malloc_options(options: Mapping[int, int]) -> None:
    """glibc hands freed activations back to the kernel, and the next chunk faults them in page by page."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def shared_by_threads(factory: _ContextFactory) -> _ContextFactory:
    """For a process-wide change: the first thread to enter makes it, and the last to leave undoes it."""
    lock = threading.Lock()
    entered = ExitStack()
    users = 0

    @wraps(factory)
    @contextmanager
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                entered.enter_context(factory())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    entered.close()

    return shared


@shared_by_threads
def quiet_libraries() -> AbstractContextManager[None]:
    """`configure_process` for the length of a block. MLflow reads its switches from the environment only."""
    unset = {name: value for name, value in LIBRARY_VARIABLES.items() if name not in os.environ}
    return _with_entries(os.environ, unset)


def with_variables(variables: Mapping[str, str]) -> AbstractContextManager[None]:
    """For the processes that a library starts, which inherit this one's environment."""
    return _with_entries(os.environ, variables)


def first_on_path(folder: Path) -> AbstractContextManager[None]:
    """For a library that looks for a program by name, and cannot be given its path."""
    return _with_entries(os.environ, {"PATH": f"{folder}{os.pathsep}{os.environ.get('PATH', os.defpath)}"})


def temporary_modules(modules: Mapping[str, ModuleType | None]) -> AbstractContextManager[None]:
    """Within the block, importing one of these names gives that module. None makes the import fail."""
    return _with_entries(sys.modules, modules)


@contextmanager
def quiet_onnx_exporter() -> Iterator[None]:
    """It warns of its own workings, such as that torchvision is not installed."""
    with warnings.catch_warnings(action="ignore"), ExitStack() as restore:
        for name in ("torch.onnx", "onnxscript", "onnx_ir"):
            logger = logging.getLogger(name)
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


@shared_by_threads
def musdb_for_museval() -> AbstractContextManager[None]:
    """museval imports musdb, which does not load without FFmpeg's programs. Scoring never calls it."""
    return temporary_modules({"musdb": ModuleType("musdb")})


class _DeferredModule(ModuleType):
    """Stands in for a module, and imports that only when something of it is used."""

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


@shared_by_threads
def torchaudio_for_openunmix() -> AbstractContextManager[None]:
    """openunmix imports torchaudio, whose build on PyPI does not load beside a CPU build of torch.

    Its networks and its filter never call it, and the caller's own use of openunmix still reaches it.
    """
    if "torchaudio" in sys.modules or "openunmix.model" in sys.modules:
        return nullcontext()
    return temporary_modules({"torchaudio": _DeferredModule("torchaudio")})


@shared_by_threads
def numpy_for_museval() -> AbstractContextManager[None]:
    """On a singular matrix museval catches `np.linalg.linalg.LinAlgError`, a name that NumPy 2.4 dropped."""
    import numpy as np

    return _with_entries(vars(np.linalg), {"linalg": np.linalg})


@shared_by_threads
@contextmanager
def ffmpeg_errors_logged() -> Iterator[None]:
    """FFmpeg tells of some damage only in its log. PyAV drops that, or at least a line that it has seen."""
    import av.logging

    level = av.logging.get_level()
    skips_repeated = av.logging.get_skip_repeated()
    av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    try:
        yield
    finally:
        av.logging.set_level(level)
        av.logging.set_skip_repeated(skips_repeated)


@contextmanager
def _with_entries(mapping: Any, entries: Mapping[str, Any]) -> Iterator[None]:
    """Only these keys are restored, so what another thread sets meanwhile is kept."""
    before = {name: mapping[name] for name in entries if name in mapping}
    mapping.update(entries)
    try:
        yield
    finally:
        for name in entries.keys() - before.keys():
            mapping.pop(name, None)
        mapping.update(before)

"""Compiling the kernels. That takes under a second, so each process makes its own and nothing is stored."""

import ctypes
import logging
import os
import platform
import subprocess
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

log = logging.getLogger(__name__)

FLAGS = ["-O2", "-mavx2", "-mfma", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]

_compiling = threading.Lock()


def compile_ahead() -> None:
    """Let another core compile while this one imports PyTorch, which alone can tell if that was needed."""
    if (platform.system(), platform.machine()) == ("Linux", "x86_64"):
        threading.Thread(target=_library_bytes).start()


@cache
def compiled() -> ctypes.CDLL | None:
    """None where there is no compiler that works. Call it after PyTorch is imported, to share its threads."""
    library = _library_bytes()
    if library:
        with suppress(OSError), tempfile.TemporaryDirectory(prefix="svs-kernels-") as folder:
            path = Path(folder, "kernels.so")
            path.write_bytes(library)
            return ctypes.CDLL(str(path))
    log.info("With a working %s, convolutions would be about twice as fast on this processor.", _compiler())
    return None


def _compiler() -> str:
    return os.environ.get("CC", "gcc")


def _library_bytes() -> bytes | None:
    with _compiling:
        return _compile(_compiler())


@cache
def _compile(compiler: str) -> bytes | None:
    sources = sorted(Path(__file__).parent.glob("*.c"))
    try:
        with tempfile.TemporaryDirectory(prefix="svs-kernels-") as folder:
            library = Path(folder, "kernels.so")
            subprocess.run([compiler, *FLAGS, *sources, "-o", library], capture_output=True, check=True)
            return library.read_bytes()
    except (OSError, subprocess.CalledProcessError):
        return None

"""The server that `Project.serve` started."""

import json
import logging
import threading
from typing import Self

from svs.project.worker_process import WorkerProcess

log = logging.getLogger("svs.serving")


class Server:
    """`svs serve`, in a process of its own. It stops with `stop`, a `with` block, or the calling program.

    Attributes:
        url: Where it listens, such as `http://127.0.0.1:8080`.
    """

    def __init__(self, worker: WorkerProcess, url: str) -> None:
        self.url = url
        self._worker = worker
        self._is_stopping = False
        self._ended = threading.Event()
        threading.Thread(target=self._follow, name=f"svs server at {url}", daemon=True).start()

    def stop(self) -> None:
        """Answer the requests that were admitted, and end. An interrupt meanwhile ends it at once."""
        self._is_stopping = True
        self._worker.terminate()
        try:
            self._ended.wait()
        except BaseException:
            self._worker.kill()
            raise

    def wait(self) -> None:
        """Block while it serves, for a script that has nothing else to do. It raises if the server dies."""
        self._ended.wait()
        if not self._is_stopping and self._worker.has_failed():
            raise self._worker.failure()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<svs server at {self.url}{', stopped' if self._ended.is_set() else ''}>"

    def _follow(self) -> None:
        try:
            self._worker.wait()
        finally:
            self._ended.set()


class ServerLog:
    """Passes the server's lines to `logging`. One for each request would fill the cell or the terminal."""

    def __init__(self) -> None:
        self._partial_line = ""

    def write(self, text: str) -> None:
        *lines, self._partial_line = (self._partial_line + text).split("\n")
        for line in lines:
            log.log(_level(line), "%s", line)


def _level(line: str) -> int:
    """That of one of the server's own lines. Anything else is a library's, or a crash."""
    try:
        return logging.getLevelNamesMapping()[json.loads(line)["level"].upper()]
    except (ValueError, KeyError, TypeError, AttributeError):
        return logging.WARNING

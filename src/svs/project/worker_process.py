"""Starting a worker, and following it from the calling process.

Work has a process of its own, because training seeds torch, sets its flags and the allocator's, and handles
SIGTERM, and the libraries configure logging and warnings as they are imported. Much of that cannot be undone.
"""

import codecs
import logging
import os
import signal
import subprocess
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from pathlib import Path
from typing import Any

from svs.processes import TERMINATED, python_module
from svs.progress import Update
from svs.project.interpreter import interpreter_variables
from svs.project.messages import Logged, Progressed, Raised, Request, Returned

POLL_SECONDS = 0.2
READ_BYTES = 65_536


class WorkerProcess:
    """It starts no thread and sets no signal handler, so any thread may use it."""

    def __init__(
        self,
        request: Request,
        folder: Path,
        variables: Mapping[str, str],
        update: Update,
        write: Callable[[str], None],
    ) -> None:
        """`update` is given its progress, and `write` what it prints."""
        self._action = request.action.__name__
        self._update = update
        self._answer: Returned | Raised | None = None
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._write = write

        self._connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [*python_module("svs.project.worker"), str(theirs.fileno())],
                cwd=folder,
                env={**variables, **interpreter_variables()},
                stdin=subprocess.PIPE,  # it stops when this closes, however the caller ends
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # an interrupt is for the caller to pass on
            )
        self._open: list[Any] = [self._connection, self._process.stdout]
        with suppress(OSError):  # it could not start, and what it printed says why
            self._connection.send(request)

    def result(self, keep_running: bool = False) -> Any:
        """Wait for the action's result, or raise its error. Whatever ends the wait early stops the work."""
        try:
            while self._answer is None and self._relay():
                pass
            if not (keep_running and isinstance(self._answer, Returned)):
                self.wait()
        except BaseException:
            self.stop()
            raise
        if isinstance(self._answer, Returned):
            return self._answer.value
        raise self.failure()

    def wait(self) -> None:
        """Relay what it says until it has ended."""
        while self._relay():
            pass
        self._close()

    def stop(self) -> None:
        """Leave it time for a checkpoint. A second interrupt ends it at once."""
        self.terminate()
        self._stop_reading(self._connection)  # the interrupt may have cut a message in two
        try:
            self.wait()
        except BaseException:
            self.kill()
            self._close()
            raise

    def terminate(self) -> None:
        self._process.terminate()

    def kill(self) -> None:
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)

    def has_failed(self) -> bool:
        return isinstance(self._answer, Raised) or bool(self._process.returncode)

    def failure(self) -> Exception:
        """Why it ended without a result."""
        if isinstance(self._answer, Raised):
            return self._answer.error
        status = self._process.returncode
        if status == -signal.SIGKILL:
            cause = "was killed, perhaps for lack of memory"
        elif status in (TERMINATED, -signal.SIGTERM):
            cause = "was stopped"
        else:
            cause = f"ended with status {status}"
        return RuntimeError(f"The process of `{self._action}` {cause}. Call it again to go on from there.")

    def _relay(self) -> bool:
        """Pass on what has arrived. False once it has ended and all is read.

        The pipes' ends do not tell, since a process that it started may hold them.
        """
        if not self._open:
            self._process.wait()
        has_ended = self._process.poll() is not None
        ready = wait(self._open, 0 if has_ended else POLL_SECONDS)
        for source in ready:
            if source is self._connection:
                self._read_message()
            else:
                self._read_output(source)
        return bool(ready) or not has_ended

    def _read_message(self) -> None:
        try:
            message = self._connection.recv()
        except (EOFError, OSError):
            self._stop_reading(self._connection)
            return
        match message:
            case Progressed():
                self._update(message.label, message.fraction, message.detail, message.done)
            case Logged():
                logging.getLogger(message.logger).log(message.level, "%s", message.text)
            case _:
                self._answer = message

    def _read_output(self, pipe: Any) -> None:
        data = os.read(pipe.fileno(), READ_BYTES)
        if data:
            self._write(self._decoder.decode(data))
        else:
            self._stop_reading(pipe)

    def _stop_reading(self, source: Any) -> None:
        self._open = [each for each in self._open if each is not source]
        source.close()

    def _close(self) -> None:
        self._open = []
        self._connection.close()
        with self._process:  # it closes the pipes, and waits
            pass

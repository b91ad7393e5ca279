"""The process that does one call of a `Project`. It is set up as a command is, and answers with messages."""

import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

from svs import actions, progress
from svs.environment import configure_process
from svs.errors import LeaseLostError, RunFailedError, SettingsError, UserError, user_message
from svs.processes import TERMINATED, on_parent_exit, tune_gc
from svs.project.messages import Logged, Progressed, Raised, Request, Returned
from svs.tracking.interactive import interactive


class _Channel:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock = threading.RLock()

    def send(self, message: object) -> None:
        with self._lock, suppress(OSError):  # the caller has ended, and this process is about to
            self._connection.send(message)


class _Display(progress.Display):
    def __init__(self, channel: _Channel) -> None:
        self._channel = channel

    @contextmanager
    def stage(self, label: str) -> Iterator[None]:
        self._update(label, 0.0, "", False)
        with progress.listening(lambda fraction, detail: self._update(label, fraction, detail, False)):
            yield
        self._update(label, 1.0, "", True)

    def steps(self) -> AbstractContextManager[progress.Update]:
        return nullcontext(self._update)

    def _update(self, label: str, fraction: float, detail: str, done: bool) -> None:
        self._channel.send(Progressed(label, float(fraction), detail, done))


class _LogHandler(logging.Handler):
    def __init__(self, channel: _Channel) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        self._channel.send(Logged(record.name, record.levelno, record.getMessage()))


def _do(request: Request, channel: _Channel) -> Any:
    arguments = dict(request.arguments)
    if request.action is actions.serve:
        arguments["on_ready"] = lambda url: channel.send(Returned(url))
    with interactive():
        return request.action(replace(request.caller, display=_Display(channel)), **arguments)


def _for_the_caller(error: Exception) -> Exception:
    """An error of a class that the caller can rebuild without importing the library that raised it."""
    if type(error) is SettingsError:
        return error
    if isinstance(error, LeaseLostError | RunFailedError):
        return RuntimeError(str(error))
    message = user_message(error)
    if message is not None:
        return UserError(message)
    failure = RuntimeError(f"{type(error).__name__}: {error}")
    failure.add_note("In the process that did the work:\n" + "".join(traceback.format_exception(error)))
    return failure


def main(descriptor: int) -> None:
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    channel = _Channel(connection)
    configure_process()
    tune_gc()
    log = logging.getLogger("svs")
    log.handlers = [_LogHandler(channel)]
    log.propagate = False
    log.setLevel(logging.INFO)

    # SIGTERM stops the work as Ctrl-C stops a command. A training and a server replace this with their own.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    on_parent_exit(lambda: os.kill(os.getpid(), signal.SIGTERM))
    try:
        channel.send(Returned(_do(connection.recv(), channel)))
    except KeyboardInterrupt:
        sys.exit(TERMINATED)
    except Exception as error:
        channel.send(Raised(_for_the_caller(error)))


if __name__ == "__main__":
    main(int(sys.argv[1]))

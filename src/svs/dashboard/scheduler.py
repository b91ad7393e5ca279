"""Starting this machine's schedules from the dashboard's own process, as `svs schedule run` does."""

import logging
import threading
from contextlib import ExitStack
from datetime import UTC, datetime

from svs.errors import user_message
from svs.launch.schedules import POLL_SECONDS, as_scheduler, start_due
from svs.workspace import Workspace

log = logging.getLogger(__name__)


class Scheduler:
    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._stopping = threading.Event()
        self._changing = threading.Lock()

    @property
    def is_running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def start(self, workspace: Workspace) -> None:
        """Returns once it has looked for a schedule that is due, so that the next page shows that run."""
        with self._changing:
            if self.is_running:
                return
            self._stopping.clear()
            has_looked = threading.Event()
            self._thread = threading.Thread(target=self._serve, args=(workspace, has_looked), daemon=True)
            self._thread.start()
            has_looked.wait()

    def stop(self) -> None:
        """A run that it started goes on."""
        with self._changing:
            self._stopping.set()
            if self._thread:
                self._thread.join()

    def _serve(self, workspace: Workspace, has_looked: threading.Event) -> None:
        with ExitStack() as stack:
            stack.callback(has_looked.set)  # also if it cannot start
            stack.enter_context(as_scheduler(workspace))
            while not self._stopping.is_set():
                try:
                    start_due(workspace, datetime.now(UTC))
                except Exception as error:  # it must outlast an outage, whose message may hold a password
                    log.warning("No schedule could start: %s", user_message(error) or type(error).__name__)
                has_looked.set()
                self._stopping.wait(POLL_SECONDS)

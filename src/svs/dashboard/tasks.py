"""Work that takes longer than a request should, such as the gate. A page polls it by its id."""

import logging
import secrets
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from svs import progress
from svs.errors import user_message

log = logging.getLogger(__name__)

MAX_FINISHED = 100  # finished tasks to keep


@dataclass
class Task:
    label: str  # two with the same label are the same work
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    running: bool = True
    fraction: float = 0.0
    detail: str = ""
    result: Any = None
    error: str | None = None

    def do(self, work: Callable[[], Any]) -> None:
        def on_progress(fraction: float, detail: str) -> None:
            self.fraction = fraction
            self.detail = detail

        try:
            with progress.listening(on_progress):
                self.result = work()
        except Exception as error:
            self.error = user_message(error) or f"It failed: {type(error).__name__}. See the dashboard's log."
            log.warning("%s: %s", self.label, user_message(error) or traceback.format_exc())
        self.running = False


class Tasks:
    def __init__(self) -> None:
        self._tasks: dict[str, Task] = {}
        self._lock = threading.Lock()

    def start(self, label: str, work: Callable[[], Any]) -> Task:
        """Do `work` in a thread, unless it is under way: a double click starts nothing twice."""
        with self._lock:
            same = next((t for t in self._tasks.values() if t.running and t.label == label), None)
            if same:
                return same
            for old in [task for task in self._tasks.values() if not task.running][:-MAX_FINISHED]:
                del self._tasks[old.id]
            task = Task(label)
            self._tasks[task.id] = task
        threading.Thread(target=task.do, args=(work,), name=label, daemon=True).start()
        return task

    def get(self, task_id: str | None) -> Task | None:
        """A snapshot of a task, so that a page shows a consistent state."""
        task = self._tasks.get(task_id or "")
        return task and Task(**vars(task))

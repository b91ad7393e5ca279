"""Work that takes longer than a request should, such as the gate.

A thread does it, and a database row shows it to every page, also after a restart. The thread holds a lock,
so a row that says "running" without that lock was cut off.
"""

import logging
import secrets
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Literal, Self

import sqlalchemy as sa
from fastapi import Request
from pydantic import Field

from svs import progress
from svs.errors import user_message
from svs.settings import StrictModel
from svs.storage.database import metadata, now, transaction
from svs.storage.locks import is_held, lock
from svs.storage.reconnect import DATABASE_AWAY, retry_on_disconnect
from svs.workspace import Workspace

log = logging.getLogger(__name__)

UPDATE_SECONDS = 0.5

_tasks = sa.Table(
    "dashboard_tasks",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("page", sa.Text, nullable=False),
    sa.Column("label", sa.Text, nullable=False),
    sa.Column("form", sa.JSON),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("started", sa.Text, nullable=False),
    sa.Column("fraction", sa.Double, nullable=False),
    sa.Column("detail", sa.Text, nullable=False),
    sa.Column("result", sa.JSON),
    sa.Column("error", sa.Text),
)

_starting = threading.Lock()


class SentForm(StrictModel):
    """What asked for a task. Sending it again starts the task again."""

    address: str
    fields: dict[str, str]

    @classmethod
    def of(cls, request: Request, fields: Mapping[str, Any]) -> Self:
        return cls(address=request.url.path, fields={k: str(v) for k, v in fields.items() if k != "token"})


class Task(StrictModel):
    subject: str  # what it works on, such as one registered model
    page: str  # the address at which its result shows
    label: str
    form: SentForm | None = None  # None if a page starts it by itself
    id: str = Field(default_factory=lambda: secrets.token_hex(8))
    state: Literal["running", "succeeded", "failed", "interrupted"] = "running"
    started: str = Field(default_factory=now)
    fraction: float = 0.0
    detail: str = ""
    result: Any = None
    error: str | None = None

    @property
    def running(self) -> bool:
        return self.state == "running"

    @property
    def lock_name(self) -> str:
        return f"the dashboard's task {self.id}"


def start_task(workspace: Workspace, task: Task, work: Callable[[], Any]) -> Task:
    """Do `work` in a thread, unless the same is under way: a double click starts nothing twice.

    It takes the place of the subject's tasks that have ended. What `work` returns must be JSON.
    """
    with _starting:
        for other in read_tasks(workspace, task.subject):
            if other.running and (other.label, other.form) == (task.label, task.form):
                return other
        recorded: Future[Task] = Future()
        threading.Thread(target=_do, args=(workspace, task, work, recorded), daemon=True).start()
        return recorded.result()


def read_tasks(workspace: Workspace, subject: str | None = None) -> list[Task]:
    """The oldest first. Read them before what they change, or one could show as done with no result."""
    query = _tasks.select().order_by(_tasks.c.started)
    if subject is not None:
        query = query.where(_tasks.c.subject == subject)
    with transaction(workspace) as db:
        tasks = [Task(**row._mapping) for row in db.execute(query)]
    cut_off = [task.id for task in tasks if task.running and not is_held(workspace, task.lock_name)]
    if not cut_off:
        return tasks
    still_running = _tasks.c.id.in_(cut_off) & (_tasks.c.state == "running")  # or it has just ended
    with transaction(workspace) as db:
        db.execute(_tasks.update().where(still_running).values(state="interrupted"))
    return read_tasks(workspace, subject)


def unfinished_tasks(workspace: Workspace) -> list[Task]:
    """What a person asked for and has not got: it is running, has failed or was cut off."""
    return [task for task in read_tasks(workspace) if task.form and task.state != "succeeded"]


def dismiss_task(workspace: Workspace, task_id: str) -> None:
    with transaction(workspace) as db:
        db.execute(_tasks.delete().where(_tasks.c.id == task_id, _tasks.c.state != "running"))


def _do(workspace: Workspace, task: Task, work: Callable[[], Any], recorded: Future[Task]) -> None:
    try:
        with lock(workspace, task.lock_name):
            _insert(workspace, task)
            recorded.set_result(task)
            _update(workspace, task, **_outcome(workspace, task, work))
    except Exception as error:
        if recorded.done():
            raise
        recorded.set_exception(error)


def _outcome(workspace: Workspace, task: Task, work: Callable[[], Any]) -> dict[str, Any]:
    next_update = 0.0

    def on_progress(fraction: float, detail: str) -> None:
        nonlocal next_update
        if time.monotonic() >= next_update:
            with suppress(*DATABASE_AWAY):  # the work matters more than its progress bar
                _update(workspace, task, fraction=fraction, detail=detail)
            next_update = time.monotonic() + UPDATE_SECONDS

    try:
        with progress.listening(on_progress):
            return {"state": "succeeded", "result": work()}
    except Exception as error:
        message = user_message(error)
        log.warning("%s: %s", task.label, message or traceback.format_exc())
        return {"state": "failed", "error": message or f"The dashboard's log has the {type(error).__name__}."}


def _insert(workspace: Workspace, task: Task) -> None:
    with transaction(workspace) as db:
        db.execute(_tasks.delete().where(_tasks.c.subject == task.subject, _tasks.c.state != "running"))
        db.execute(_tasks.insert().values(task.model_dump()))


@retry_on_disconnect
def _update(workspace: Workspace, task: Task, **values: Any) -> None:
    with transaction(workspace) as db:
        db.execute(_tasks.update().where(_tasks.c.id == task.id).values(values))

"""The steps' logs on a cluster, as database rows: pods are deleted, and their logs with them."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from svs.storage import reconnect
from svs.storage.database import metadata, now, transaction
from svs.workspace import Workspace

PAUSE_SECONDS = 600.0  # after the database has stayed away, since each further try would wait as long

_lines = sa.Table(
    "run_log",
    metadata,
    sa.Column("run", sa.Text, primary_key=True),
    sa.Column("time", sa.Text, primary_key=True),
    sa.Column("step", sa.Text, primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("text", sa.Text, nullable=False),
)


class _DatabaseHandler(logging.Handler):
    def __init__(self, workspace: Workspace, run_id: str, step: str) -> None:
        super().__init__()
        self._workspace = workspace
        self._row = {"run": run_id, "step": step}
        self._count = 0
        self._paused_until = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == reconnect.log.name:  # storing it would hit the same outage, and log it again
            return
        if time.monotonic() < self._paused_until:
            return
        self._count += 1
        line = {"time": now(), "number": self._count, "text": self.format(record).replace("\0", "")}
        try:
            with suppress(sa.exc.DBAPIError), transaction(self._workspace) as db:
                db.execute(_lines.insert().values(self._row | line))
        except reconnect.DatabaseUnreachableError:
            self._paused_until = time.monotonic() + PAUSE_SECONDS


@contextmanager
def log_to_database(workspace: Workspace, run_id: str, step: str) -> Iterator[None]:
    log = logging.getLogger("svs")
    handler = _DatabaseHandler(workspace, run_id, step)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def read_log(workspace: Workspace, run_id: str) -> str:
    query = _lines.select().where(_lines.c.run == run_id).order_by(_lines.c.time, _lines.c.number)
    with transaction(workspace) as db:
        return "".join(f"{line.time[11:19]} {line.step}: {line.text}\n" for line in db.execute(query))

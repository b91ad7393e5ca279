"""Runs and their steps as database rows: the steps write them, and anyone may watch."""

import secrets
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa

from svs.errors import UserError
from svs.settings import Settings, Strict
from svs.storage.database import metadata, now, transaction
from svs.workspace import Workspace

STEPS = ("prepare", "search", "train", "evaluate", "register", "promote")

State = Literal["running", "succeeded", "failed", "cancelled"]

_runs = sa.Table(
    "runs",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("actor", sa.Text, nullable=False),
    sa.Column("settings", sa.JSON, nullable=False),
    sa.Column("folder", sa.Text, nullable=False),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("started", sa.Text, nullable=False),
    sa.Column("ended", sa.Text),
    sa.Column("process", sa.Text),
    sa.Column("error", sa.Text),
)

_steps = sa.Table(
    "run_steps",
    metadata,
    sa.Column("run", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("started", sa.Text, nullable=False),
    sa.Column("ended", sa.Text),
    sa.Column("fraction", sa.Double, nullable=False, default=0.0),
    sa.Column("detail", sa.Text, nullable=False, default=""),
    sa.Column("result", sa.JSON),
    sa.Column("error", sa.Text),
    sa.Column("user_fault", sa.Boolean, nullable=False, default=False),
)


class _Timed(Strict):
    state: State
    started: str
    ended: str | None
    error: str | None

    @property
    def seconds(self) -> float:
        return (
            datetime.fromisoformat(self.ended or now()) - datetime.fromisoformat(self.started)
        ).total_seconds()


class StepRecord(_Timed):
    run: str
    name: str
    fraction: float
    detail: str
    result: dict[str, Any] | None
    user_fault: bool


class RunRecord(_Timed):
    id: str
    actor: str  # who or what started it
    settings: dict[str, Any]
    folder: str  # what relative paths in the settings start from
    process: str | None
    steps: dict[str, StepRecord]  # those that have started, in order

    def result(self, step: str) -> dict[str, Any]:
        """What a step returned; empty if it has not, or had nothing to do."""
        return (self.steps[step].result if step in self.steps else None) or {}


def create_run(workspace: Workspace, settings: Settings, actor: str, folder: str) -> str:
    run_id = f"{datetime.fromisoformat(now()):%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
    row = {"actor": actor, "settings": settings.model_dump(), "folder": folder}
    with transaction(workspace) as db:
        db.execute(_runs.insert().values(id=run_id, state="running", started=now(), **row))
    return run_id


def reopen_run(workspace: Workspace, run_id: str) -> bool:
    """Make a failed or cancelled run a running one with no steps. False if it is neither."""
    stopped = (_runs.c.id == run_id) & _runs.c.state.in_(["failed", "cancelled"])
    fresh = {"state": "running", "started": now(), "ended": None, "error": None, "process": None}
    with transaction(workspace) as db:
        if not db.execute(_runs.update().where(stopped).values(fresh)).rowcount:
            return False
        db.execute(_steps.delete().where(_steps.c.run == run_id))
    return True


def update_run(workspace: Workspace, run_id: str, **values: Any) -> None:
    with transaction(workspace) as db:
        db.execute(_runs.update().where(_runs.c.id == run_id).values(values))


def end_run(workspace: Workspace, run_id: str, state: State, error: str | None = None) -> None:
    """End a run and any step that is still running. The first to end a run decides how it ended."""
    running = (_runs.c.id == run_id) & (_runs.c.state == "running")
    with transaction(workspace) as db:
        if db.execute(_runs.update().where(running).values(state=state, ended=now(), error=error)).rowcount:
            unfinished = (_steps.c.run == run_id) & (_steps.c.state == "running")
            db.execute(_steps.update().where(unfinished).values(state=state, ended=now()))


def start_step(workspace: Workspace, run_id: str, name: str) -> None:
    with transaction(workspace) as db:
        db.execute(_steps.delete().where(_steps.c.run == run_id, _steps.c.name == name))
        db.execute(_steps.insert().values(run=run_id, name=name, state="running", started=now()))


def update_step(workspace: Workspace, run_id: str, name: str, **values: Any) -> None:
    running = (_steps.c.run == run_id) & (_steps.c.name == name) & (_steps.c.state == "running")
    with transaction(workspace) as db:
        db.execute(_steps.update().where(running).values(values))


def read_run(workspace: Workspace, run_id: str) -> RunRecord:
    if found := _read(workspace, _runs.select().where(_runs.c.id == run_id)):
        return found[0]
    raise UserError(f"There is no run {run_id!r}. `svs runs list` shows the runs.")


def read_runs(workspace: Workspace, limit: int) -> list[RunRecord]:
    """The newest runs, newest first."""
    return _read(workspace, _runs.select().order_by(_runs.c.started.desc()).limit(limit))


def _read(workspace: Workspace, query: sa.Select) -> list[RunRecord]:
    with transaction(workspace) as db:
        runs = db.execute(query).all()
        theirs = _steps.select().where(_steps.c.run.in_([run.id for run in runs]))
        steps = [StepRecord(**row._mapping) for row in db.execute(theirs.order_by(_steps.c.started))]
    return [RunRecord(**run._mapping, steps={s.name: s for s in steps if s.run == run.id}) for run in runs]

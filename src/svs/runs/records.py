"""Runs and their steps as database rows: the steps write them, and any process may read them."""

import secrets
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, Literal, get_args

import sqlalchemy as sa
from pydantic import Field

from svs.errors import UserError
from svs.settings import Settings, StrictModel
from svs.settings.schema import Backend
from svs.storage.database import metadata, now, transaction
from svs.storage.reconnect import retry_on_disconnect
from svs.workspace import Workspace

STEPS = ("prepare", "search", "train", "evaluate", "register", "promote")
CACHED = " (cached)"

State = Literal["running", "succeeded", "failed", "cancelled", "skipped"]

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
    sa.Column("backend", sa.Text, nullable=False, default="local"),
    sa.Column("url", sa.Text),
    sa.Column("schedule", sa.Text),
    sa.Column("inputs", sa.Text),
    sa.Column("note", sa.Text),
    sa.Column("error", sa.Text),
    sa.Column("webhook", sa.Text),
    sa.Column("waiting", sa.JSON),
    sa.Column("earlier_attempts", sa.JSON),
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
    sa.Column("inputs", sa.Text),
    sa.Column("result", sa.JSON),
    sa.Column("error", sa.Text),
    sa.Column("user_fault", sa.Boolean, nullable=False, default=False),
)


class _Timed(StrictModel):
    state: State
    started: str
    ended: str | None
    error: str | None


def _seconds_between(start: str, end: str | None) -> float:
    """Without an `end`, until now."""
    return (datetime.fromisoformat(end or now()) - datetime.fromisoformat(start)).total_seconds()


class Attempt(_Timed):
    """A run from its start or a resume, until it failed or was cancelled."""

    resumed: str  # when the next attempt began
    step_seconds: dict[str, float]  # of the steps that the next attempt starts again

    @property
    def seconds(self) -> float:
        return _seconds_between(self.started, self.ended)


class StepRecord(_Timed):
    run: str
    name: str
    fraction: float
    detail: str
    inputs: str | None = None  # a fingerprint of its settings and data version
    result: dict[str, Any] | None
    user_fault: bool
    earlier_seconds: float = 0.0  # in the run's earlier attempts

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + _seconds_between(self.started, self.ended)


class Waiting(StrictModel):
    """A pod of the run that has not started."""

    pod: str
    step: str | None = None
    reason: str
    since: str  # when it was first seen so, or left its queue
    in_queue: bool = False  # then no deadline holds

    @property
    def seconds(self) -> float:
        return _seconds_between(self.since, None)

    @property
    def subject(self) -> str:
        return f"The {self.step} step" if self.step else f"The pod {self.pod}"

    @property
    def words(self) -> str:
        return (
            f"{self.subject} {'waits for its turn' if self.in_queue else 'has not started'}: {self.reason}."
        )


class RunRecord(_Timed):
    id: str
    actor: str  # who or what started it
    settings: dict[str, Any]
    folder: str  # what relative paths in the settings start from
    process: str | None
    backend: Backend = "local"
    url: str | None = None  # its page in KFP
    schedule: str | None = None  # the one that started it
    inputs: str | None = None  # a fingerprint of its settings and data version
    note: str | None = None  # why it was skipped
    webhook: str | None = Field(default=None, exclude=True, repr=False)  # encrypted
    waiting: Waiting | None = None
    earlier_attempts: list[Attempt] = []  # the oldest first
    steps: dict[str, StepRecord]  # those that have started, in order

    @property
    def attempt_started(self) -> str:
        """When it was last started or resumed."""
        return max([self.started, *(attempt.resumed for attempt in self.earlier_attempts)])

    @property
    def attempt_seconds(self) -> float:
        return _seconds_between(self.attempt_started, self.ended)

    @property
    def seconds(self) -> float:
        """Of all its attempts, without the pauses between them."""
        return self.attempt_seconds + sum(attempt.seconds for attempt in self.earlier_attempts)

    @property
    def last_recorded(self) -> str:
        """The latest time at which its record shows it at work."""
        return max([self.attempt_started, *(step.ended or step.started for step in self.steps.values())])

    @property
    def is_complete(self) -> bool:
        """Whether it succeeded, with every step's result here and not in another database."""
        return self.state == "succeeded" and all(step in self.steps for step in STEPS)

    @property
    def has_passed_last_step(self) -> bool:
        return STEPS[-1] in self.steps and self.steps[STEPS[-1]].state == "succeeded"

    def result(self, step: str) -> dict[str, Any]:
        """What a step returned; empty if it has not, or had nothing to do."""
        return (self.steps[step].result if step in self.steps else None) or {}


def create_run(workspace: Workspace, settings: Settings, actor: str, folder: str, **more: Any) -> str:
    run_id = f"{datetime.fromisoformat(now()):%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
    with transaction(workspace) as db:
        db.execute(_new_run(run_id, actor=actor, settings=settings.model_dump(), folder=folder, **more))
    return run_id


def record_kfp_run(
    workspace: Workspace, run_id: str, settings: Settings, schedule: str | None, **more: Any
) -> None:
    """Record a run that KFP has started, unless its submitter, a watcher or one of its pods was first."""
    actor = schedule_actor(schedule) if schedule else "Kubeflow"
    row = {"actor": actor, "settings": settings.model_dump(), "schedule": schedule} | more
    with suppress(sa.exc.IntegrityError), transaction(workspace) as db:
        db.execute(_new_run(run_id, folder="", backend="kfp", **row))


def schedule_actor(name: str) -> str:
    return f"schedule {name}"


def _new_run(run_id: str, **row: Any) -> sa.Insert:
    return _runs.insert().values({"id": run_id, "state": "running", "started": now()} | row)


def reopen_run(workspace: Workspace, run_id: str, keep_done: bool = False) -> bool:
    """Make a failed or cancelled run a running one, as its next attempt. False if it is neither.

    The attempt that stopped keeps its times. The records of its steps are deleted.
    """
    run = read_run(workspace, run_id)
    if run.state not in ("failed", "cancelled"):
        return False
    repeated = [step for step in run.steps.values() if not (keep_done and step.state == "succeeded")]
    stopped = Attempt(
        state=run.state,
        started=run.attempt_started,
        ended=run.ended,
        error=run.error,
        resumed=now(),
        step_seconds={step.name: _seconds_between(step.started, step.ended) for step in repeated},
    )
    attempts = [attempt.model_dump() for attempt in (*run.earlier_attempts, stopped)]
    fresh = {"state": "running", "ended": None, "error": None, "process": None, "earlier_attempts": attempts}
    unchanged = (_runs.c.id == run_id) & (_runs.c.state == run.state) & (_runs.c.ended == run.ended)
    with transaction(workspace) as db:
        if not db.execute(_runs.update().where(unchanged).values(fresh)).rowcount:
            return False
        db.execute(_steps.delete().where(_steps.c.run == run_id, _steps.c.name.in_(stopped.step_seconds)))
    return True


def update_run(workspace: Workspace, run_id: str, **values: Any) -> None:
    with transaction(workspace) as db:
        db.execute(_runs.update().where(_runs.c.id == run_id).values(values))


def set_waiting(workspace: Workspace, run_id: str, waiting: Waiting | None) -> None:
    running = (_runs.c.id == run_id) & (_runs.c.state == "running")
    with transaction(workspace) as db:
        db.execute(_runs.update().where(running).values(waiting=waiting and waiting.model_dump()))


def end_run(workspace: Workspace, run_id: str, state: State, error: str | None = None, **more: Any) -> bool:
    """End a run and any step that is still running. Only the first call takes effect, and returns True."""
    running = (_runs.c.id == run_id) & (_runs.c.state == "running")
    end = {"state": state, "ended": now(), "error": error, "waiting": None} | more
    with transaction(workspace) as db:
        if not db.execute(_runs.update().where(running).values(end)).rowcount:
            return False
        unfinished = (_steps.c.run == run_id) & (_steps.c.state == "running")
        db.execute(_steps.update().where(unfinished).values(state=state, ended=end["ended"]))
    return True


@retry_on_disconnect
def start_step(workspace: Workspace, run_id: str, name: str, inputs: str | None = None) -> None:
    with transaction(workspace) as db:
        db.execute(_steps.delete().where(_steps.c.run == run_id, _steps.c.name == name))
        db.execute(
            _steps.insert().values(run=run_id, name=name, state="running", started=now(), inputs=inputs)
        )


def copy_cached_steps(workspace: Workspace, run_id: str, names: Sequence[str], inputs: str) -> None:
    """A step that KFP took from its cache never ran. Give it the result of the one that did."""
    done = _steps.select().where(_steps.c.inputs == inputs, _steps.c.state == "succeeded")
    with transaction(workspace) as db:
        own = set(db.scalars(sa.select(_steps.c.name).where(_steps.c.run == run_id)))
        earlier = {row.name: row for row in db.execute(done.order_by(_steps.c.started))}
        for name in set(names) & earlier.keys() - own:
            detail = earlier[name].detail.removesuffix(CACHED) + CACHED
            overrides = {"run": run_id, "started": now(), "ended": now(), "detail": detail}
            db.execute(_steps.insert().values({**earlier[name]._mapping, **overrides}))


@retry_on_disconnect
def update_step(workspace: Workspace, run_id: str, name: str, **values: Any) -> None:
    running = (_steps.c.run == run_id) & (_steps.c.name == name) & (_steps.c.state == "running")
    with transaction(workspace) as db:
        db.execute(_steps.update().where(running).values(values))


def read_run(workspace: Workspace, run_id: str) -> RunRecord:
    found = _read(workspace, _runs.select().where(_runs.c.id == run_id))
    if found:
        return found[0]
    raise UserError(f"There is no run {run_id!r}. `svs runs list` shows the runs.")


def read_runs(workspace: Workspace, limit: int) -> list[RunRecord]:
    """The newest runs, newest first."""
    return _read(workspace, _runs.select().order_by(_runs.c.started.desc()).limit(limit))


def running_runs(workspace: Workspace) -> list[RunRecord]:
    return _read(workspace, _runs.select().where(_runs.c.state == "running"))


def count_runs(workspace: Workspace) -> dict[str, int]:
    """By state, with every state."""
    query = sa.select(_runs.c.state, sa.func.count()).group_by(_runs.c.state)
    with transaction(workspace) as db:
        return dict.fromkeys(get_args(State), 0) | dict(db.execute(query).all())


def last_scheduled_run(workspace: Workspace, schedule: str) -> str | None:
    """The schedule's newest run, leaving out those that came when not due."""
    was_due = (_runs.c.state != "skipped") | _runs.c.inputs.is_not(None)
    query = sa.select(_runs.c.id).where(_runs.c.schedule == schedule, was_due)
    with transaction(workspace) as db:
        return db.scalar(query.order_by(_runs.c.started.desc()).limit(1))


def last_verdict(workspace: Workspace, schedule: str) -> State | None:
    """How the schedule's last run ended, leaving out those that were cancelled or that came when not due."""
    found_nothing_new = (_runs.c.state == "skipped") & _runs.c.inputs.is_not(None)
    decided = _runs.c.state.in_(["succeeded", "failed"]) | found_nothing_new
    query = sa.select(_runs.c.state).where(_runs.c.schedule == schedule, decided)
    with transaction(workspace) as db:
        return db.scalar(query.order_by(_runs.c.started.desc()).limit(1))


def last_success(workspace: Workspace, inputs: str) -> str | None:
    """The newest run that completed every step with these inputs."""
    same = sa.select(_runs.c.id).where(_runs.c.inputs == inputs, _runs.c.state == "succeeded")
    with transaction(workspace) as db:
        return db.scalar(same.order_by(_runs.c.started.desc()).limit(1))


def _with_present_paths(workspace: Workspace, step: StepRecord) -> StepRecord:
    """A result names the run's files by absolute paths, and the workspace may have moved since."""
    moved = {}
    for key, value in (step.result or {}).items():
        if isinstance(value, str) and value.startswith("/") and f"/runs/{step.run}/" in value:
            within = value.partition(f"/runs/{step.run}/")[2]
            moved[key] = str(workspace.root / "runs" / step.run / within)
    return step.model_copy(update={"result": (step.result or {}) | moved}) if moved else step


def _read(workspace: Workspace, query: sa.Select) -> list[RunRecord]:
    with transaction(workspace) as db:
        runs = db.execute(query).all()
        steps_query = _steps.select().where(_steps.c.run.in_([run.id for run in runs]))
        steps = db.execute(steps_query).all()
    steps_by_run = defaultdict(list)
    for step in sorted(steps, key=lambda step: STEPS.index(step.name)):
        steps_by_run[step.run].append(step)
    return [_record(workspace, run, steps_by_run[run.id]) for run in runs]


def _record(workspace: Workspace, run: sa.Row, step_rows: Sequence[sa.Row]) -> RunRecord:
    attempts = [Attempt(**attempt) for attempt in run.earlier_attempts or []]
    steps = {}
    for row in step_rows:
        earlier_seconds = sum(attempt.step_seconds.get(row.name, 0.0) for attempt in attempts)
        step = StepRecord(**row._mapping, earlier_seconds=earlier_seconds)
        steps[row.name] = _with_present_paths(workspace, step)
    return RunRecord(**{**run._mapping, "earlier_attempts": attempts, "steps": steps})

"""Schedules as database rows, and which run claims each scheduled time."""

import logging
import time
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Any

import sqlalchemy as sa
from pydantic import Field, computed_field

from svs.errors import UserError
from svs.schedules.cron import Cron
from svs.settings import StrictModel
from svs.settings.schema import Backend
from svs.storage.database import metadata, now, transaction
from svs.storage.encryption import is_encrypted
from svs.workspace import Workspace

log = logging.getLogger(__name__)

LARGEST_CLOCK_CHANGE = timedelta(hours=2)  # in Antarctica/Troll; nearly everywhere it is one hour

_schedules = sa.Table(
    "schedules",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("cron", sa.Text, nullable=False),
    sa.Column("timezone", sa.Text, nullable=False),
    sa.Column("settings", sa.JSON, nullable=False),
    sa.Column("folder", sa.Text, nullable=False),
    sa.Column("fine_tune", sa.Boolean, nullable=False),
    sa.Column("webhook", sa.Text),
    sa.Column("backend", sa.Text, nullable=False),
    sa.Column("namespace", sa.Text),
    sa.Column("recurring_run", sa.Text),
    sa.Column("paused", sa.Boolean, nullable=False),
    sa.Column("served", sa.Text, nullable=False),
    sa.Column("last_run", sa.Text),
)


# Recurring runs that no schedule has any more. Each stays in KFP, switched off, until its last run has ended.
_retired = sa.Table(
    "retired_recurring_runs",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("namespace", sa.Text),
    sa.Column("schedule", sa.Text, nullable=False),
)


class RetiredRecurringRun(StrictModel):
    id: str
    namespace: str | None
    schedule: str


class Schedule(StrictModel):
    name: str
    cron: str
    timezone: str
    settings: dict[str, Any]
    folder: str  # what relative paths in the settings start from
    fine_tune: bool
    webhook: str | None = Field(exclude=True, repr=False)  # encrypted, unless an earlier release stored it
    backend: Backend
    namespace: str | None = None
    recurring_run: str | None = None  # its id in KFP
    paused: bool = False
    served: str = Field(default_factory=now)  # all times up to this one are handled
    last_run: str | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def words(self) -> str:
        return Cron(self.cron, self.timezone).words

    @property
    def has_unencrypted_webhook(self) -> bool:
        return bool(self.webhook and not is_encrypted(self.webhook))

    def next_times(self, count: int, after: datetime | None = None) -> list[datetime]:
        """In the schedule's own zone, and whether or not it is paused."""
        return list(islice(Cron(self.cron, self.timezone).times(after or datetime.now(UTC)), count))

    def due_since(self, at: datetime) -> datetime | None:
        """Its first time that has no run yet, if that has come by `at`."""
        times = self.next_times(1, datetime.fromisoformat(self.served))
        return next((due for due in times if due <= at), None)

    def is_due(self, at: datetime) -> bool:
        return self.due_since(at) is not None


def insert_schedule(workspace: Workspace, schedule: Schedule) -> None:
    try:
        with transaction(workspace) as db:
            db.execute(_schedules.insert().values(dict(schedule)))
    except sa.exc.IntegrityError:
        raise UserError(
            f"There is already a schedule {schedule.name!r}. "
            "Choose another name, or change that one with `svs schedule edit`."
        ) from None
    except sa.exc.StatementError as error:
        error.hide_parameters = True  # the webhook is among them
        raise


def update_schedule(workspace: Workspace, name: str, **values: Any) -> None:
    with transaction(workspace) as db:
        db.execute(_schedules.update().where(_schedules.c.name == name).values(values))


def replace_schedule(workspace: Workspace, old: Schedule, new: Schedule) -> None:
    """Only what differs is written, since a run may claim its time meanwhile."""
    changes = {field: value for field, value in new if value != getattr(old, field)}
    if not changes:
        return
    with transaction(workspace) as db:
        db.execute(_schedules.update().where(_schedules.c.name == old.name).values(changes))
        if "recurring_run" in changes:
            _retire(db, old)


def delete_schedule(workspace: Workspace, schedule: Schedule) -> None:
    with transaction(workspace) as db:
        db.execute(_schedules.delete().where(_schedules.c.name == schedule.name))
        _retire(db, schedule)


def _retire(db: sa.Connection, schedule: Schedule) -> None:
    if schedule.recurring_run:
        row = {"id": schedule.recurring_run, "namespace": schedule.namespace, "schedule": schedule.name}
        db.execute(_retired.insert().values(row))


def read_retired(workspace: Workspace) -> list[RetiredRecurringRun]:
    with transaction(workspace) as db:
        return [RetiredRecurringRun(**row._mapping) for row in db.execute(_retired.select())]


def forget_retired(workspace: Workspace, recurring_id: str) -> None:
    with transaction(workspace) as db:
        db.execute(_retired.delete().where(_retired.c.id == recurring_id))


def read_schedules(workspace: Workspace) -> dict[str, Schedule]:
    with transaction(workspace) as db:
        rows = db.execute(_schedules.select().order_by(_schedules.c.name))
        return {row.name: Schedule(**row._mapping) for row in rows}


def claim_due_time(workspace: Workspace, schedule: Schedule, at: datetime, run_id: str | None = None) -> bool:
    """Claim all due times up to `at` for one run. False if none is due, or another process was first.

    KFP keeps UTC, and starts a run at the summer's hour all year. In winter this waits for the right one.
    """
    if schedule.backend == "kfp":
        at = _wait_if_early(schedule, at)
    if not schedule.is_due(at):
        return False
    unchanged = (_schedules.c.name == schedule.name) & (_schedules.c.served == schedule.served)
    claimed = {"served": at.astimezone(UTC).isoformat(timespec="milliseconds"), "last_run": run_id}
    with transaction(workspace) as db:
        return bool(db.execute(_schedules.update().where(unchanged).values(claimed)).rowcount)


def _wait_if_early(schedule: Schedule, at: datetime) -> datetime:
    """The time after the wait."""
    for due in schedule.next_times(1, datetime.fromisoformat(schedule.served)):
        if timedelta() < (early := due.astimezone(UTC) - at) <= LARGEST_CLOCK_CHANGE:
            log.warning("The schedule is due at %s, so the run waits until then.", f"{due:%H:%M %Z}")
            time.sleep(early.total_seconds())
            return due.astimezone(UTC)
    return at

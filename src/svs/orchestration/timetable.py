"""Schedules as database rows, and which run takes each of their times."""

from datetime import UTC, datetime
from itertools import islice
from typing import Any

import sqlalchemy as sa
from pydantic import Field, computed_field

from svs.errors import UserError
from svs.orchestration.cron import Cron
from svs.orchestration.records import Backend
from svs.settings import Strict
from svs.storage.database import metadata, now, transaction
from svs.workspace import Workspace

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


class Schedule(Strict):
    name: str
    cron: str
    timezone: str
    settings: dict[str, Any]
    folder: str  # what relative paths in the settings start from
    fine_tune: bool
    webhook: str | None = Field(exclude=True, repr=False)  # often a secret in itself
    backend: Backend
    namespace: str | None = None
    recurring_run: str | None = None  # its id in KFP
    paused: bool = False
    served: str = Field(default_factory=now)  # no time up to this one is still owed a run
    last_run: str | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def words(self) -> str:
        return Cron(self.cron, self.timezone).words

    def next_times(self, count: int, after: datetime | None = None) -> list[datetime]:
        """In the schedule's own zone, and whether or not it is paused."""
        return list(islice(Cron(self.cron, self.timezone).times(after or datetime.now(UTC)), count))

    def is_due(self, at: datetime) -> bool:
        return any(time <= at for time in self.next_times(1, datetime.fromisoformat(self.served)))


def insert_schedule(workspace: Workspace, schedule: Schedule) -> None:
    try:
        with transaction(workspace) as db:
            db.execute(_schedules.insert().values(dict(schedule)))
    except sa.exc.IntegrityError:
        raise UserError(
            f"There is already a schedule {schedule.name!r}. Choose another name, or remove that one first."
        ) from None
    except sa.exc.StatementError as error:
        error.hide_parameters = True  # the webhook is among them
        raise


def update_schedule(workspace: Workspace, name: str, **values: Any) -> None:
    with transaction(workspace) as db:
        db.execute(_schedules.update().where(_schedules.c.name == name).values(values))


def delete_schedule(workspace: Workspace, name: str) -> None:
    with transaction(workspace) as db:
        db.execute(_schedules.delete().where(_schedules.c.name == name))


def read_schedules(workspace: Workspace) -> dict[str, Schedule]:
    with transaction(workspace) as db:
        rows = db.execute(_schedules.select().order_by(_schedules.c.name))
        return {row.name: Schedule(**row._mapping) for row in rows}


def take_turn(workspace: Workspace, schedule: Schedule, at: datetime, run_id: str | None = None) -> bool:
    """Take all of a schedule's times up to `at` for one run. False if none is due, or another was first."""
    if not schedule.is_due(at):
        return False
    unchanged = (_schedules.c.name == schedule.name) & (_schedules.c.served == schedule.served)
    taken = {"served": at.astimezone(UTC).isoformat(timespec="milliseconds"), "last_run": run_id}
    with transaction(workspace) as db:
        return bool(db.execute(_schedules.update().where(unchanged).values(taken)).rowcount)

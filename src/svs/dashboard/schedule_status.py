"""Whether a schedule does its job: its last run, and a time that has passed without one."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from svs.launch.runs import get_run
from svs.launch.schedules import Schedule, has_scheduler, list_schedules
from svs.runs.records import RunRecord, last_scheduled_run, running_runs
from svs.storage.database import now
from svs.workspace import Workspace

# How long a run may take to claim its time. On a cluster, a pod must start first.
GRACE = {"local": timedelta(seconds=15), "kfp": timedelta(minutes=15)}


@dataclass(frozen=True)
class ScheduleStatus:
    schedule: Schedule
    last_run: RunRecord | None
    overdue_since: datetime | None
    waits_for: RunRecord | None  # the run that keeps an overdue one from starting
    lacks_scheduler: bool

    @property
    def has_missed(self) -> bool:
        return self.overdue_since is not None and self.waits_for is None

    @property
    def has_failed(self) -> bool:
        return self.last_run is not None and self.last_run.state == "failed"


def schedule_statuses(workspace: Workspace) -> list[ScheduleStatus]:
    return [_status(workspace, schedule) for schedule in list_schedules(workspace)]


def _status(workspace: Workspace, schedule: Schedule) -> ScheduleStatus:
    last_id = last_scheduled_run(workspace, schedule.name)
    last_run = get_run(workspace, last_id) if last_id else None
    if schedule.paused:
        return ScheduleStatus(schedule, last_run, None, None, lacks_scheduler=False)
    overdue_since = _overdue_since(schedule, last_run)
    is_local = schedule.backend == "local"
    lacks_scheduler = is_local and not has_scheduler(workspace)
    waits_for = None
    if overdue_since and is_local and not lacks_scheduler:
        waits_for = next((run for run in running_runs(workspace) if run.backend == "local"), None)
    return ScheduleStatus(schedule, last_run, overdue_since, waits_for, lacks_scheduler)


def _overdue_since(schedule: Schedule, last_run: RunRecord | None) -> datetime | None:
    if schedule.backend == "kfp" and last_run:  # its pods may claim their times in another database
        schedule = schedule.model_copy(update={"served": max(schedule.served, last_run.ended or now())})
    return schedule.due_since(datetime.now(UTC) - GRACE[schedule.backend])

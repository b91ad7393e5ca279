"""`svs schedule run`: starting this machine's schedules when they are due, one run at a time."""

import logging
import time
from collections.abc import Iterator
from datetime import UTC, datetime

import sqlalchemy as sa

from svs.errors import UserError
from svs.orchestration.records import create_run, running_runs, schedule_actor
from svs.orchestration.runs import get_run, launch_run
from svs.orchestration.timetable import Schedule, read_schedules, take_turn, update_schedule
from svs.settings import Settings, validate
from svs.storage.locks import lock
from svs.workspace import Workspace

log = logging.getLogger(__name__)

POLL_SECONDS = 5.0


def start_due(workspace: Workspace, at: datetime) -> str | None:
    """Start the schedule that has waited longest, and return its run. While a run is under way, all wait."""
    with lock(workspace, "the schedules"):
        local = [run for run in running_runs(workspace) if run.backend == "local"]
        if any(get_run(workspace, run.id).state == "running" for run in local):
            return None
        for schedule in sorted(read_schedules(workspace).values(), key=lambda schedule: schedule.served):
            if schedule.backend == "local" and not schedule.paused and take_turn(workspace, schedule, at):
                return _start(workspace, schedule)
    return None


def _start(workspace: Workspace, schedule: Schedule) -> str:
    settings, name = validate(Settings, schedule.settings), schedule.name
    run_id = create_run(workspace, settings, schedule_actor(name), schedule.folder, schedule=name)
    update_schedule(workspace, name, last_run=run_id)
    try:
        launch_run(workspace, run_id, attached=False)
    except OSError as error:  # its folder is gone, say; the run's record has the cause
        log.warning("The schedule %s could not start: %s", name, error)
    return run_id


def serve_schedules(workspace: Workspace, once: bool) -> Iterator[str]:
    """Yield each run as it starts: for ever, or with `once` until no schedule is due."""
    while True:
        try:
            run_id = start_due(workspace, datetime.now(UTC))
        except (sa.exc.OperationalError, UserError) as error:
            if once:
                raise
            run_id = None
            log.warning("The schedules will be tried again: %s", error)
        if run_id:
            yield run_id
        elif once:
            return
        else:
            time.sleep(POLL_SECONDS)

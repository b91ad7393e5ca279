"""`svs schedule run`: starting this machine's schedules when they are due, one run at a time."""

import logging
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache

import sqlalchemy as sa

from svs.errors import UserError
from svs.launch.runs import get_run, launch_run
from svs.runs.records import create_run, running_runs, schedule_actor
from svs.schedules.records import Schedule, read_schedules, take_turn, update_schedule
from svs.settings import Settings, validate
from svs.storage.locks import lock
from svs.workspace import Workspace

log = logging.getLogger(__name__)

POLL_SECONDS = 5.0


def start_due(workspace: Workspace, at: datetime) -> str | None:
    """Start the schedule that has waited longest, and return its run. While a run is under way, all wait."""
    with lock(workspace, "the schedules"):
        active = (s for s in read_schedules(workspace).values() if s.backend == "local" and not s.paused)
        if not (due := min((s for s in active if s.is_due(at)), key=lambda s: s.served, default=None)):
            return None
        for run in running_runs(workspace):
            if run.backend == "local" and get_run(workspace, run.id).state == "running":
                _log_once(f"{due.name} is due, and waits for the run {run.id} to end.")
                return None
        return _start(workspace, due) if take_turn(workspace, due, at) else None


@lru_cache(maxsize=1)
def _log_once(message: str) -> None:
    log.info("%s", message)


def _start(workspace: Workspace, schedule: Schedule) -> str:
    settings, name = validate(Settings, schedule.settings), schedule.name
    run_id = create_run(workspace, settings, schedule_actor(name), schedule.folder, schedule=name)
    update_schedule(workspace, name, last_run=run_id)
    try:
        launch_run(workspace, run_id, attached=False)
    except OSError as error:  # for example, its folder is gone; the run's record has the cause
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
            _log_once(f"The schedules cannot be read, and will be tried again: {error}")
        if run_id:
            yield run_id
        elif once:
            return
        else:
            time.sleep(POLL_SECONDS)

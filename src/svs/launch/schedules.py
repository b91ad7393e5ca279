"""Adding, editing, pausing and removing schedules, and starting this machine's when they are due."""

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from datetime import UTC, datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from svs.cluster.kfp import Kubeflow, NotFoundError, configured_host
from svs.compat.stored_settings import read_stored_settings
from svs.errors import SettingsError, UserError, check_all
from svs.launch import recurring
from svs.launch.runs import get_run, launch_run, list_runs
from svs.runs.records import create_run, running_runs, schedule_actor, update_run
from svs.schedules.cron import Cron
from svs.schedules.records import (
    Schedule,
    claim_due_time,
    delete_schedule,
    insert_schedule,
    read_schedules,
    replace_schedule,
    update_schedule,
)
from svs.schedules.webhook import check_webhook, to_store
from svs.settings import Settings
from svs.settings.schema import Backend, check_name
from svs.storage.database import now
from svs.storage.encryption import decrypt, is_encrypted
from svs.storage.locks import held_locks, lock, this_process
from svs.workspace import Workspace

__all__ = [
    "Schedule",
    "add_schedule",
    "edit_schedule",
    "get_schedule",
    "list_schedules",
    "pause_schedule",
    "remove_schedule",
    "resume_schedule",
    "seen_from",
]

log = logging.getLogger(__name__)

POLL_SECONDS = 5.0
LOCK = "the schedules"
SCHEDULER_LOCK = "the scheduler "  # then its process, since several may run


def add_schedule(
    workspace: Workspace,
    name: str,
    cron: str,
    timezone: str,
    settings: Settings,
    *,
    fine_tune: bool = False,
    webhook: str | None = None,
    paused: bool = False,
    backend: Backend = "local",
) -> Schedule:
    """Retrain with `settings` at each time of `cron`. An error has a line for each invalid field."""
    check_schedule(name, cron, timezone, webhook)
    schedule = Schedule(
        name=name,
        cron=" ".join(cron.split()),
        timezone=timezone,
        settings=settings.model_dump(),
        folder=str(Path.cwd()),
        fine_tune=fine_tune,
        webhook=to_store(webhook, backend) if webhook else None,
        paused=paused,
        backend=backend,
    )
    with lock(workspace, LOCK):
        insert_schedule(workspace, schedule)
        try:
            if backend == "kfp":
                recurring.save_with_recurring_run(workspace, schedule, schedule)
        except BaseException:
            delete_schedule(workspace, schedule)
            raise
    return get_schedule(workspace, name)


def check_schedule(name: str, cron: str, timezone: str, webhook: str | None = None) -> None:
    check_all(
        lambda: _check_name(name), Cron(cron, timezone).check, lambda: webhook and check_webhook(webhook)
    )


def _check_name(name: str) -> None:
    try:
        check_name(name)
    except ValueError as error:
        raise SettingsError.at("name", f"{error}.") from None


def edit_schedule(
    workspace: Workspace,
    name: str,
    *,
    cron: str | None = None,
    timezone: str | None = None,
    settings: Settings | None = None,
    fine_tune: bool | None = None,
    webhook: str | None = None,
    paused: bool | None = None,
) -> Schedule:
    """Change what is not None, all or nothing. An empty `webhook` removes it. A run in progress goes on."""
    if get_schedule(workspace, name).recurring_run:
        list_schedules(workspace)  # it may have been paused in KFP's own interface
    with lock(workspace, LOCK):
        old = get_schedule(workspace, name)
        given: dict[str, Any] = {
            "cron": cron and " ".join(cron.split()),
            "timezone": timezone,
            "settings": settings and settings.model_dump(),
            "fine_tune": fine_tune,
            "paused": paused,
        }
        changes = {field: value for field, value in given.items() if value is not None}
        new = old.model_copy(update=changes)
        check_schedule(name, new.cron, new.timezone, webhook)
        if webhook is not None and not _has_webhook(old, webhook):
            new = new.model_copy(update={"webhook": to_store(webhook, old.backend) if webhook else None})
        has_new_times = (new.cron, new.timezone) != (old.cron, old.timezone)
        if has_new_times or (old.paused and not new.paused):  # no time of the past falls due
            new = new.model_copy(update={"served": now()})
        if old.backend == "kfp" and (has_new_times or settings or paused is not None):
            recurring.save_with_recurring_run(workspace, old, new)
        else:
            replace_schedule(workspace, old, new)
    return get_schedule(workspace, name)


def seen_from(schedule: Schedule, reference: str) -> str:
    """A path that is relative to this folder, for a schedule whose paths start from where it was added."""
    if Path(schedule.folder) != Path.cwd() and Path(reference).exists():
        return str(Path(reference).resolve())
    return reference


def _has_webhook(schedule: Schedule, address: str) -> bool:
    stored = schedule.webhook
    return stored is not None and is_encrypted(stored) and decrypt(stored) == address.strip()


def list_schedules(workspace: Workspace) -> list[Schedule]:
    """By name. One that was switched off or deleted in KFP's own interface shows as paused."""
    in_kfp = cache(lambda namespace: Kubeflow(namespace).recurring())
    try:
        for schedule in read_schedules(workspace).values():
            if schedule.recurring_run and configured_host():
                found = in_kfp(schedule.namespace).get(schedule.recurring_run)
                paused = not (found and found.enabled)
                if paused != schedule.paused:
                    update_schedule(workspace, schedule.name, paused=paused)
    except UserError as error:
        log.warning("%s Its schedules are shown as they were last seen.", error)
    else:
        recurring.delete_retired(workspace)
    return list(read_schedules(workspace).values())


def pause_schedule(workspace: Workspace, name: str) -> Schedule:
    """Start no more runs. A run in progress continues."""
    recurring.set_enabled(get_schedule(workspace, name), False)
    update_schedule(workspace, name, paused=True)
    return get_schedule(workspace, name)


def resume_schedule(workspace: Workspace, name: str) -> Schedule:
    """Resume from the next scheduled time. Times missed during the pause are skipped."""
    schedule = get_schedule(workspace, name)
    try:
        recurring.set_enabled(schedule, True)
    except NotFoundError:  # as after a restore on a new cluster
        return edit_schedule(workspace, name, paused=False)
    if schedule.paused:
        update_schedule(workspace, name, paused=False, served=now())
    return get_schedule(workspace, name)


def remove_schedule(workspace: Workspace, name: str) -> None:
    """A run in progress goes on, and the webhook hears how it ended."""
    with lock(workspace, LOCK):
        schedule = get_schedule(workspace, name)
        with suppress(NotFoundError):
            recurring.set_enabled(schedule, False)
        if schedule.webhook:
            list_runs(workspace)  # which records one whose first pod has yet to start
            for run in running_runs(workspace):
                if run.schedule == name:
                    update_run(workspace, run.id, webhook=schedule.webhook)
        delete_schedule(workspace, schedule)
    recurring.delete_retired(workspace)


def get_schedule(workspace: Workspace, name: str) -> Schedule:
    schedule = read_schedules(workspace).get(name)
    if schedule:
        return schedule
    raise UserError(f"There is no schedule {name!r}. `svs schedule list` shows the schedules.")


# `svs schedule run`: starting this machine's schedules when they are due, one run at a time.


def as_scheduler(workspace: Workspace) -> AbstractContextManager[None]:
    """Within the block, `has_scheduler` is true in every process."""
    return lock(workspace, SCHEDULER_LOCK + this_process())


def has_scheduler(workspace: Workspace) -> bool:
    return any(name.startswith(SCHEDULER_LOCK) for name in held_locks(workspace))


def start_due(workspace: Workspace, at: datetime) -> str | None:
    """Start the schedule that has waited longest, and return its run. While a run is under way, all wait."""
    with lock(workspace, LOCK):
        active = (s for s in read_schedules(workspace).values() if s.backend == "local" and not s.paused)
        due = min((s for s in active if s.is_due(at)), key=lambda s: s.served, default=None)
        if not due:
            return None
        for run in running_runs(workspace):
            if run.backend == "local" and get_run(workspace, run.id).state == "running":
                _log_once(f"{due.name} is due, and waits for the run {run.id} to end.")
                return None
        return _start(workspace, due) if claim_due_time(workspace, due, at) else None


@lru_cache(maxsize=1)
def _log_once(message: str) -> None:
    log.info("%s", message)


def _start(workspace: Workspace, schedule: Schedule) -> str:
    settings = read_stored_settings(schedule.settings)
    name = schedule.name
    run_id = create_run(workspace, settings, schedule_actor(name), schedule.folder, schedule=name)
    update_schedule(workspace, name, last_run=run_id)
    try:
        launch_run(workspace, run_id, attached=False)
    except (OSError, UserError) as error:  # for example, its folder is gone; the run's record has the cause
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

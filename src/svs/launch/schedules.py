"""Adding, pausing and removing schedules, and starting this machine's when they are due."""

import logging
import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache, lru_cache
from pathlib import Path

import sqlalchemy as sa

from svs.cluster.kfp import Kubeflow, configured_host
from svs.compat.stored_settings import read_stored_settings
from svs.errors import SettingsError, UserError
from svs.launch.definition import compiled, pipeline_arguments
from svs.launch.runs import get_run, launch_run
from svs.runs.records import create_run, running_runs, schedule_actor
from svs.schedules.cron import Cron
from svs.schedules.records import (
    Schedule,
    claim_due_time,
    delete_schedule,
    insert_schedule,
    read_schedules,
    update_schedule,
)
from svs.schedules.webhook import check_webhook
from svs.settings import Settings
from svs.settings.schema import Backend, check_name
from svs.storage.database import now
from svs.storage.encryption import KEY_VARIABLE, encrypt, shared_keys
from svs.storage.locks import lock
from svs.workspace import Workspace

__all__ = [
    "Schedule",
    "add_schedule",
    "list_schedules",
    "pause_schedule",
    "remove_schedule",
    "resume_schedule",
]

log = logging.getLogger(__name__)

POLL_SECONDS = 5.0


def add_schedule(
    workspace: Workspace,
    name: str,
    cron: str,
    timezone: str,
    settings: Settings,
    *,
    fine_tune: bool = False,
    webhook: str | None = None,
    backend: Backend = "local",
) -> Schedule:
    """Retrain with `settings` at each time of `cron`. An error's message starts with the invalid field."""
    try:
        check_name(name)
    except ValueError as error:
        raise SettingsError.at("name", f"{error}.") from None
    Cron(cron, timezone).check()
    schedule = Schedule(
        name=name,
        cron=" ".join(cron.split()),
        timezone=timezone,
        settings=settings.model_dump(),
        folder=str(Path.cwd()),
        fine_tune=fine_tune,
        webhook=encrypt(check_webhook(webhook)) if webhook else None,
        backend=backend,
    )
    if backend == "kfp":
        _add_to_kfp(workspace, schedule, settings)
    else:
        insert_schedule(workspace, schedule)
    return _get_schedule(workspace, name)


def _add_to_kfp(workspace: Workspace, schedule: Schedule, settings: Settings) -> None:
    kubeflow = Kubeflow(settings.cluster.namespace)
    if not os.environ.get("SVS_DATABASE_URL"):
        raise UserError(
            "A schedule on Kubeflow is kept in the cluster's database, where its runs look for it. "
            "Set SVS_DATABASE_URL to that database."
        )
    if schedule.webhook and not shared_keys():
        log.warning(
            "Pods will not be able to read the webhook's address. Set %s here and in the Secret svs-secrets, "
            "then remove the schedule and add it again.",
            KEY_VARIABLE,
        )
    cron = Cron(schedule.cron, schedule.timezone).for_kfp(datetime.now(UTC))
    with compiled(settings) as package:
        insert_schedule(workspace, schedule)
        try:
            arguments = pipeline_arguments(settings, schedule.name)
            recurring_id = kubeflow.create_recurring_run(
                package, f"svs {schedule.name}", settings.cluster, arguments, cron
            )
        except BaseException:
            delete_schedule(workspace, schedule.name)
            raise
    update_schedule(workspace, schedule.name, recurring_run=recurring_id, namespace=kubeflow.namespace)


def list_schedules(workspace: Workspace) -> list[Schedule]:
    """By name. One that was switched off or deleted in KFP's own interface shows as paused."""
    enabled = cache(lambda namespace: Kubeflow(namespace).recurring())
    try:
        for schedule in read_schedules(workspace).values():
            if schedule.recurring_run and configured_host():
                paused = not enabled(schedule.namespace).get(schedule.recurring_run)
                if paused != schedule.paused:
                    update_schedule(workspace, schedule.name, paused=paused)
    except UserError as error:
        log.warning("%s Its schedules are shown as they were last seen.", error)
    return list(read_schedules(workspace).values())


def pause_schedule(workspace: Workspace, name: str) -> Schedule:
    """Start no more runs. A run in progress continues."""
    _set_enabled(_get_schedule(workspace, name), on=False)
    update_schedule(workspace, name, paused=True)
    return _get_schedule(workspace, name)


def resume_schedule(workspace: Workspace, name: str) -> Schedule:
    """Resume from the next scheduled time. Times missed during the pause are skipped."""
    schedule = _get_schedule(workspace, name)
    _set_enabled(schedule, on=True)
    if schedule.paused:
        update_schedule(workspace, name, paused=False, served=now())
    return _get_schedule(workspace, name)


def remove_schedule(workspace: Workspace, name: str) -> None:
    schedule = _get_schedule(workspace, name)
    if schedule.recurring_run:
        Kubeflow(schedule.namespace).delete_recurring_run(schedule.recurring_run)
    delete_schedule(workspace, name)


def _set_enabled(schedule: Schedule, on: bool) -> None:
    if schedule.recurring_run:
        Kubeflow(schedule.namespace).enable(schedule.recurring_run, on)


def _get_schedule(workspace: Workspace, name: str) -> Schedule:
    schedule = read_schedules(workspace).get(name)
    if schedule:
        return schedule
    raise UserError(f"There is no schedule {name!r}. `svs schedule list` shows the schedules.")


# `svs schedule run`: starting this machine's schedules when they are due, one run at a time.


def start_due(workspace: Workspace, at: datetime) -> str | None:
    """Start the schedule that has waited longest, and return its run. While a run is under way, all wait."""
    with lock(workspace, "the schedules"):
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

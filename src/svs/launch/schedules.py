"""Operations on schedules. The command line and the dashboard both call these."""

import logging
import os
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from svs.cluster.kfp import Kubeflow, configured_host
from svs.errors import UserError
from svs.launch.definition import compiled, pipeline_arguments
from svs.schedules.cron import Cron
from svs.schedules.records import Schedule, delete_schedule, insert_schedule, read_schedules, update_schedule
from svs.schedules.webhook import check_webhook
from svs.settings import Settings
from svs.settings.schema import Backend, check_name
from svs.storage.database import now
from svs.storage.encryption import KEY_VARIABLE, encrypt, shared_keys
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
        raise UserError(f"name: {error}.") from None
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
            recurring_id = kubeflow.repeat(package, f"svs {schedule.name}", settings.cluster, arguments, cron)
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
        Kubeflow(schedule.namespace).forget(schedule.recurring_run)
    delete_schedule(workspace, name)


def _set_enabled(schedule: Schedule, on: bool) -> None:
    if schedule.recurring_run:
        Kubeflow(schedule.namespace).enable(schedule.recurring_run, on)


def _get_schedule(workspace: Workspace, name: str) -> Schedule:
    if schedule := read_schedules(workspace).get(name):
        return schedule
    raise UserError(f"There is no schedule {name!r}. `svs schedule list` shows the schedules.")

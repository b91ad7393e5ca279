"""A schedule's recurring run in KFP. KFP cannot edit one, and deleting one can kill its run in progress."""

import logging
import os
from contextlib import suppress
from datetime import UTC, datetime

from svs.cluster.kfp import Kubeflow, NotFoundError, RecurringRun, configured_host
from svs.compat.stored_settings import read_stored_settings
from svs.errors import UserError
from svs.launch.definition import compiled, pipeline_arguments
from svs.schedules.cron import Cron
from svs.schedules.records import Schedule, forget_retired, read_retired, replace_schedule
from svs.settings.schema import fingerprint
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def save_with_recurring_run(workspace: Workspace, old: Schedule, new: Schedule) -> None:
    """Store `new`, with a new recurring run unless the old one has the same pipeline and times."""
    settings = read_stored_settings(new.settings)
    cluster = settings.cluster
    kubeflow = Kubeflow(cluster.namespace or old.namespace)
    if not os.environ.get("SVS_DATABASE_URL"):
        raise UserError(
            "A schedule on Kubeflow is kept in the cluster's database, where its runs look for it. "
            "Set SVS_DATABASE_URL to that database."
        )
    cron = Cron(new.cron, new.timezone).for_kfp(datetime.now(UTC))
    with compiled(settings, kubeflow) as package:
        key = fingerprint(package.read_text(encoding="utf-8"), cron, cluster.service_account)
        wanted = RecurringRun(enabled=not new.paused, description=f"Made by `svs schedule` ({key})")
        found = kubeflow.recurring().get(old.recurring_run or "")
        if found and found.description == wanted.description:
            if found.enabled != wanted.enabled:
                set_enabled(old, wanted.enabled)
            replace_schedule(workspace, old, new)
            return
        arguments = pipeline_arguments(settings, new.name)
        made = kubeflow.create_recurring_run(package, f"svs {new.name}", cluster, arguments, cron, wanted)
    try:
        replace_schedule(
            workspace, old, new.model_copy(update={"recurring_run": made, "namespace": kubeflow.namespace})
        )
    except BaseException:
        kubeflow.delete_recurring_run(made)
        raise
    delete_retired(workspace)


def find(schedule: Schedule) -> RecurringRun | None:
    """None for a schedule of this machine, and for one whose recurring run KFP no longer has."""
    return (
        Kubeflow(schedule.namespace).recurring().get(schedule.recurring_run)
        if schedule.recurring_run
        else None
    )


def set_enabled(schedule: Schedule, enabled: bool) -> None:
    if schedule.recurring_run:
        Kubeflow(schedule.namespace).enable(schedule.recurring_run, enabled)


def delete_retired(workspace: Workspace) -> None:
    """Switch off the recurring runs that no schedule has any more, and delete those whose runs have ended."""
    if not configured_host():
        return
    for retired in read_retired(workspace):
        try:
            kubeflow = Kubeflow(retired.namespace)
            with suppress(NotFoundError):
                kubeflow.enable(retired.id, False)
            if not any(run.recurring_run == retired.id and run.state == "running" for run in kubeflow.runs()):
                kubeflow.delete_recurring_run(retired.id)
                forget_retired(workspace, retired.id)
        except UserError as error:
            log.warning(
                "%s The earlier recurring run of %s is still there. `svs schedule list` tries again.",
                error,
                retired.schedule,
            )

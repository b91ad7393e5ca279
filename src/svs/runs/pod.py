"""The first and the last thing that a run's pods do. On one machine, the run's own process does these."""

import os
from datetime import UTC, datetime

from svs.errors import UserError
from svs.runs.outcome import describe_failure, end_run_and_notify
from svs.runs.records import end_run, read_run, record_kfp_run, running_runs
from svs.runs.step_context import RUN_ID, on_cluster, parse_settings
from svs.schedules.records import claim_due_time, read_retired, read_schedules
from svs.workspace import Workspace

SHARED = ("SVS_DATABASE_URL", "SVS_STUDY_URL", "MLFLOW_TRACKING_URI", "SVS_BUCKET")


def begin_pod_run(settings_json: str, schedule: str, at: datetime | None = None) -> bool:
    """Record a run that KFP started. False if KFP triggered it at a time when its schedule is not due."""
    if not on_cluster():
        return True
    workspace, run_id = _workspace_and_run_id()
    try:
        record_kfp_run(workspace, run_id, parse_settings(settings_json), schedule or None)
    except (UserError, ValueError) as error:
        reason = (
            f"The image cannot use these settings. {error}\n"
            "Submit with the version of svs that the image was built from."
        )
        end_run_and_notify(workspace, run_id, "failed", reason)
        raise SystemExit(f"Error: {reason}") from None
    if not schedule or read_run(workspace, run_id).steps:  # a retry goes on, even if its schedule is gone
        return True
    found = read_schedules(workspace).get(schedule)
    if not found:
        reason = (
            f"There is no schedule {schedule!r} in the cluster's database. If it was not just removed, "
            "add it again with SVS_DATABASE_URL set to that database."
        )
        end_run_and_notify(workspace, run_id, "failed", reason)
        raise SystemExit(f"Error: {reason}")
    if found.last_run == run_id:
        return True
    earlier = _run_from_before_a_change(workspace, schedule, run_id)
    if earlier:
        note = f"The run {earlier}, which the schedule started before it was changed, has not ended."
        end_run_and_notify(workspace, run_id, "skipped", note=note)
        print(note)
        return False
    if claim_due_time(workspace, found, at or datetime.now(UTC), run_id):
        return True
    note = f"It was not due: the schedule runs {found.words} ({found.timezone}), and KFP keeps UTC."
    end_run(workspace, run_id, "skipped", note=note)
    print(note)
    return False


def _run_from_before_a_change(workspace: Workspace, schedule: str, run_id: str) -> str | None:
    """KFP keeps a recurring run from overlapping itself, but not the one that it has replaced."""
    if not any(retired.schedule == schedule for retired in read_retired(workspace)):
        return None
    others = (run for run in running_runs(workspace) if run.schedule == schedule and run.id != run_id)
    return next((run.id for run in others), None)


def finish_pod_run() -> None:
    """Free the run's GPUs and close its record, however its steps ended.

    It fails unless the run succeeded, so that resuming the run repeats it. After a cancel Argo may never
    start it. Then the CronJob svs-cleanup frees the GPUs, and `svs.launch.watch` closes the record.
    """
    terminated = _delete_trainjobs()
    workspace, run_id = _workspace_and_run_id()
    try:
        run = read_run(workspace, run_id)
    except UserError:
        raise SystemExit("Error: the prepare step did not start. Its pod shows why.") from None
    if run.has_passed_last_step:
        end_run_and_notify(workspace, run_id, "succeeded")
    elif terminated and not run.error:  # a run that cannot start is terminated too
        end_run_and_notify(workspace, run_id, "cancelled")
    else:
        cause = describe_failure(run, "one of its pods failed. KFP's page of the run shows which.")
        end_run_and_notify(workspace, run_id, "failed", cause)
    run = read_run(workspace, run_id)
    if run.state in ("failed", "cancelled"):
        raise SystemExit(f"Error: {run.error or 'the run was cancelled.'}")


def _delete_trainjobs() -> bool:
    """Delete what a killed train step left running, and tell whether the run was terminated."""
    if not os.environ.get("KFP_POD_NAME"):
        return False
    from svs.cluster.cleanup import delete_jobs_of, was_terminated
    from svs.cluster.trainjob_api import TrainJobs

    try:
        jobs = TrainJobs.from_environment()
        owner = jobs.own_workflow()
        if not owner:
            return False
        delete_jobs_of(jobs, owner)
        return bool((workflow := jobs.workflow(owner)) and was_terminated(workflow))
    except UserError as error:
        print(f"The run's TrainJobs are left to the CronJob svs-cleanup. {error}")
        return False


def _workspace_and_run_id() -> tuple[Workspace, str]:
    missing = [name for name in (*SHARED, RUN_ID) if not os.environ.get(name)]
    if missing:
        raise SystemExit(
            f"Error: this pod has no {', '.join(missing)}, so the steps could not share their work. "
            "Add what is missing to the namespace's ConfigMap svs-services or Secret svs-secrets."
        )
    return Workspace.current(), os.environ[RUN_ID]

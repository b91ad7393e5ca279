"""A run on Kubeflow. It has KFP's id, its pods write its record, and KFP's state fills the gaps."""

import logging
import re
import time
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice

from svs.cluster.kfp import KfpRun, Kubeflow, NotFoundError, configured_host, run_page
from svs.errors import UserError
from svs.launch.definition import compiled, pipeline_arguments
from svs.runs.outcome import describe_failure, end_run_and_notify
from svs.runs.pod_log import read_log
from svs.runs.records import STEPS, RunRecord, read_run, read_runs, record_kfp_run, reopen_run, update_run
from svs.runs.step_context import parse_settings
from svs.settings import Settings
from svs.workspace import Workspace

log = logging.getLogger(__name__)

ASK_SECONDS = 3.0  # records are read far more often than KFP should be polled
RETRY_SECONDS = 60.0
KUBERNETES = "Kubernetes"  # a key of `_quiet_until`, beside the runs' ids and KFP's host

_quiet_until: dict[str, float] = {}


def submit(workspace: Workspace, settings: Settings, actor: str, webhook: str | None) -> str:
    """`webhook` is an address as it is stored."""
    kubeflow = Kubeflow(settings.cluster.namespace)
    read_runs(workspace, 0)  # a database that is unreachable should stop this before KFP has a run
    with compiled(settings, kubeflow) as package:
        name = f"svs {datetime.now(UTC):%Y-%m-%d %H:%M:%S}"
        run_id = kubeflow.submit(package, name, settings.cluster, pipeline_arguments(settings))
    record_kfp_run(workspace, run_id, settings, None)
    update_run(
        workspace, run_id, actor=actor, settings=settings.model_dump(), url=run_page(run_id), webhook=webhook
    )
    return run_id


def cancel(workspace: Workspace, run: RunRecord) -> None:
    with suppress(NotFoundError):
        _kubeflow(run).terminate(run.id)
    end_run_and_notify(workspace, run.id, "cancelled")


def resume(workspace: Workspace, run: RunRecord) -> None:
    """KFP keeps the steps that succeeded, and runs the others again."""
    _kubeflow(run).retry(run.id)
    reopen_run(workspace, run.id, keep_done=True)


def refresh(workspace: Workspace, run: RunRecord) -> RunRecord:
    """The record, corrected if KFP has ended the run and its pods did not record that, or cannot start."""
    if not run.url and (page := run_page(run.id)):
        update_run(workspace, run.id, url=page)
        run = run.model_copy(update={"url": page})
    if run.state != "running" or not _may_poll(run.id):
        return run
    try:
        kubeflow = _kubeflow(run)
        found = kubeflow.run(run.id)
        _sync_final_state(workspace, run, found)
        if found.state == "running":
            _check_pods(workspace, kubeflow, run.id)
    except NotFoundError:
        error_text = "Kubeflow Pipelines no longer has this run. Submit it again."
        end_run_and_notify(workspace, run.id, "failed", error_text, ended=run.last_recorded)
    except UserError as error:
        _back_off(error)
    return read_run(workspace, run.id)


def discover(workspace: Workspace, limit: int) -> None:
    """Record KFP's newest runs, so that one that failed before its first pod ran is not missed."""
    if not _may_poll(f"the newest {limit}"):
        return
    known = {run.id: run for run in read_runs(workspace, limit)}
    try:
        for found in islice(Kubeflow().runs(), limit):
            if found.id not in known and not _adopt(workspace, found):
                continue
            run = known.get(found.id) or read_run(workspace, found.id)
            if run.state == "running":
                _sync_final_state(workspace, run, found)
    except UserError as error:
        _back_off(error)


def run_log(workspace: Workspace, run: RunRecord) -> str:
    """The steps' logs, then each step's state in KFP, and how to find their pods."""
    text = read_log(workspace, run.id)
    with suppress(UserError):
        kubeflow = _kubeflow(run)
        text += "".join(f"{name}: {state}\n" for name, state in _steps(kubeflow.run(run.id)).items())
        text += f"Its pods: kubectl get pods -n {kubeflow.namespace} -l pipeline/runid={run.id}\n"
    return text


def _steps(found: KfpRun) -> dict[str, str]:
    """The steps among Argo's nodes. A step's driver, which prepares its pod, matters only if it failed."""
    step = rf"({'|'.join(STEPS)}|finish)(-\d+)?"
    return {
        name: state
        for name, state in found.tasks.items()
        if re.fullmatch(step, name.removesuffix("-driver") if state == "failed" else name)
    }


def _adopt(workspace: Workspace, found: KfpRun) -> bool:
    try:
        settings = parse_settings(found.arguments["settings"])
    except (KeyError, TypeError, ValueError, UserError):  # another pipeline's run, or another version's
        return False
    schedule = found.arguments.get("schedule") or None
    record_kfp_run(
        workspace, found.id, settings, schedule, started=_timestamp(found.created), url=run_page(found.id)
    )
    return True


def _sync_final_state(workspace: Workspace, run: RunRecord, found: KfpRun) -> None:
    if found.state == "running":
        return
    run = read_run(workspace, run.id)
    state = found.state
    if run.has_passed_last_step:  # only its last pod is missing
        state = "succeeded"
    elif run.error:  # a run that cannot start is terminated, as a cancelled one is
        state = "failed"
    failed = next((name for name, state in _steps(found).items() if state == "failed"), "one of its pods")
    otherwise = found.error or f"{failed} failed. {run_page(run.id)} shows why."
    error = describe_failure(run, otherwise) if state == "failed" else None
    ended = max(_timestamp(found.finished or datetime.now(UTC)), run.attempt_started)
    end_run_and_notify(workspace, run.id, state, error, ended=ended)


def _check_pods(workspace: Workspace, kubeflow: Kubeflow, run_id: str) -> None:
    """End a run that KFP would call running for ever."""
    from svs.cluster.connection import is_configured  # Kubernetes's client is slow to import
    from svs.launch.stuck import check_pods

    if not is_configured() or time.monotonic() < _quiet_until.get(KUBERNETES, 0.0):
        return
    try:
        error = check_pods(workspace, read_run(workspace, run_id), kubeflow.namespace)
    except UserError as refusal:
        _quiet_until[KUBERNETES] = time.monotonic() + RETRY_SECONDS
        log.warning("%s A step that cannot start goes unnoticed meanwhile.", refusal)
        return
    if not error or kubeflow.run(run_id).state != "running":  # an ended run's Workflow may be deleted too
        return
    run = read_run(workspace, run_id)
    error = run.error or error
    update_run(workspace, run_id, error=error)  # first, or another watcher would take this for a cancel
    kubeflow.terminate(run_id)
    if run.has_passed_last_step:
        end_run_and_notify(workspace, run_id, "succeeded")
    else:
        end_run_and_notify(workspace, run_id, "failed", error)


def _timestamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="milliseconds")


def _kubeflow(run: RunRecord) -> Kubeflow:
    return Kubeflow(run.settings.get("cluster", {}).get("namespace"))


def _may_poll(poll_key: str) -> bool:
    host = configured_host()
    moment = time.monotonic()
    if not host or moment < max(_quiet_until.get(poll_key, 0.0), _quiet_until.get(host, 0.0)):
        return False
    _quiet_until[poll_key] = moment + ASK_SECONDS
    return True


def _back_off(error: UserError) -> None:
    """Pause polling, so that the stored records are shown without waiting for KFP each time."""
    _quiet_until[configured_host() or ""] = time.monotonic() + RETRY_SECONDS
    log.warning("%s Its runs are shown as they were last seen.", error)

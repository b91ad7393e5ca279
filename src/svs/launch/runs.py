"""Operations on runs. The command line and the dashboard both call these."""

import os
import re
import time
from collections.abc import Iterator
from pathlib import Path

from svs.errors import UserError
from svs.evaluation.results import REPORT
from svs.launch import kubeflow, local
from svs.runs.outcome import end_run_and_notify
from svs.runs.records import RunRecord, create_run, read_run, read_runs, reopen_run
from svs.schedules.webhook import VARIABLE as WEBHOOK_VARIABLE
from svs.schedules.webhook import to_store
from svs.settings import Settings
from svs.settings.schema import Backend
from svs.storage.files import atomic_file
from svs.storage.locks import has_died
from svs.storage.sqlite_files import can_write
from svs.workspace import Workspace

KILLED = "The run's process was killed. Run it again to go on from there."
POLL_SECONDS = 0.25
RUNS_SEARCHED_FOR_REPORT = 250


def start_run(
    workspace: Workspace,
    settings: Settings,
    actor: str,
    attached: bool = False,
    backend: Backend = "local",
    webhook: str | None = None,
) -> str:
    """Start the pipeline and return the run's id. An `attached` local run ends with this process.

    `webhook`, or else SVS_WEBHOOK, is told how it ended.
    """
    from svs.steps.fit_check import check_fits  # it imports torch, which listing runs does not need

    check_fits(settings, backend)
    address = webhook or os.environ.get(WEBHOOK_VARIABLE)
    stored = to_store(address, backend) if address else None
    if backend == "kfp":
        return kubeflow.submit(workspace, settings, actor, stored)
    run_id = create_run(workspace, settings, actor, str(Path.cwd()), webhook=stored)
    launch_run(workspace, run_id, attached)
    return run_id


def resume_run(workspace: Workspace, run_id: str, attached: bool = False) -> None:
    """Run a failed or cancelled run again. Each step skips what it had done."""
    run = get_run(workspace, run_id)
    if run.backend == "kfp" and run.state in ("failed", "cancelled"):
        kubeflow.resume(workspace, run)
    elif reopen_run(workspace, run_id):
        launch_run(workspace, run_id, attached)
    else:
        state = {"succeeded": "has succeeded", "skipped": "was skipped"}.get(run.state, "is running")
        raise UserError(f"The run {run_id} {state}. Only a failed or cancelled run can be resumed.")


def launch_run(workspace: Workspace, run_id: str, attached: bool) -> None:
    try:
        local.launch(workspace, read_run(workspace, run_id), attached)
    except BaseException as error:
        end_run_and_notify(workspace, run_id, "failed", f"The run could not start: {error}")
        raise


def cancel_run(workspace: Workspace, run_id: str) -> RunRecord:
    """Stop a run and all its processes. One that has ended is left as it is."""
    run = get_run(workspace, run_id)
    if run.state == "running" and run.backend == "kfp":
        kubeflow.cancel(workspace, run)
    elif run.state == "running":
        end_run_and_notify(workspace, run_id, "cancelled")
        local.stop_processes(run_id)
    return read_run(workspace, run_id)


def get_run(workspace: Workspace, run_id: str) -> RunRecord:
    return _reconciled(workspace, read_run(workspace, run_id))


def list_runs(workspace: Workspace, limit: int = 50) -> list[RunRecord]:
    kubeflow.discover(workspace, limit)
    return [_reconciled(workspace, run) for run in read_runs(workspace, limit)]


def _reconciled(workspace: Workspace, run: RunRecord) -> RunRecord:
    """The record, corrected if the run's process died without recording it."""
    if run.backend == "kfp":
        return kubeflow.refresh(workspace, run)
    if run.state != "running" or not (run.process and has_died(run.process)):
        return run
    local.stop_processes(run.id)
    ended = local.last_alive(workspace, run)
    if not can_write(workspace.database_url):
        return run.model_copy(update={"state": "failed", "error": KILLED, "ended": ended})
    end_run_and_notify(workspace, run.id, "failed", KILLED, ended=ended)
    return read_run(workspace, run.id)


def watch_run(workspace: Workspace, run_id: str) -> Iterator[RunRecord]:
    """Poll the run and yield its record, until and including its final state."""
    while (run := get_run(workspace, run_id)).state == "running":
        yield run
        time.sleep(POLL_SECONDS)
    yield run


def run_report(workspace: Workspace, run_id: str | None) -> tuple[str, Path]:
    """The run's id and its report as a local file. Without an id, the newest run that has a report."""
    runs = [get_run(workspace, run_id)] if run_id else list_runs(workspace, RUNS_SEARCHED_FOR_REPORT)
    run = next((run for run in runs if run.result("evaluate")), None)
    if not run:
        which = f"The run {run_id} has not" if run_id else "No run has"
        raise UserError(f"{which} scored a model, so there is no report. `svs runs list` shows the runs.")
    report = Path(run.result("evaluate")["report"])
    is_whole = report.is_file() and report.read_bytes().rstrip().endswith(b"</html>")
    version = run.result("register")
    if is_whole and (not version or workspace.is_read_only):  # then no verdict can be added
        return run.id, report.absolute()
    if not version:
        raise UserError(f"The report of the run {run.id} is damaged, or not on this machine: {report}")
    from svs.registry.documents import report_with_verdict

    # If it was written in a pod, or is damaged, the registry has a copy.
    own = report.read_text(encoding="utf-8") if is_whole else None
    text = report_with_verdict(workspace, version["name"], version["version"], report=own)
    with atomic_file(copy := workspace.folder("runs", run.id) / REPORT) as draft:
        draft.write_text(text, encoding="utf-8")
    return run.id, copy


def run_log(workspace: Workspace, run_id: str, last_bytes: int | None = None) -> str:
    """What the run's steps printed, without terminal colours."""
    run = read_run(workspace, run_id)
    if run.backend == "kfp":
        return kubeflow.run_log(workspace, run).encode()[-(last_bytes or 0) :].decode(errors="replace")
    path = local.log_file(workspace, run.id)
    if not path.exists():
        return ""
    with path.open("rb") as log:
        log.seek(max(path.stat().st_size - last_bytes, 0) if last_bytes else 0)
        return re.sub(r"\x1b\[[0-9;]*m", "", log.read().decode(errors="replace"))

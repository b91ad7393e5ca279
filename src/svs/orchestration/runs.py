"""What can be done with a run. The command line and the dashboard both call these."""

import re
import time
from collections.abc import Iterator
from pathlib import Path

from svs.errors import UserError
from svs.orchestration import local
from svs.orchestration.records import RunRecord, create_run, end_run, read_run, read_runs, reopen_run
from svs.settings import Settings
from svs.storage.locks import has_died
from svs.workspace import Workspace

POLL_SECONDS = 0.25


def start_run(workspace: Workspace, settings: Settings, actor: str, attached: bool = False) -> str:
    """Start the pipeline and return the run's id. An `attached` run ends with this process."""
    run_id = create_run(workspace, settings, actor, str(Path.cwd()))
    _launch(workspace, run_id, attached)
    return run_id


def resume_run(workspace: Workspace, run_id: str, attached: bool = False) -> None:
    """Run a failed or cancelled run again. Each step skips what it had done."""
    run = get_run(workspace, run_id)
    if not reopen_run(workspace, run_id):
        state = "has succeeded" if run.state == "succeeded" else "is running"
        raise UserError(f"The run {run_id} {state}. Only a failed or cancelled run can be resumed.")
    _launch(workspace, run_id, attached)


def _launch(workspace: Workspace, run_id: str, attached: bool) -> None:
    try:
        local.launch(workspace, read_run(workspace, run_id), attached)
    except BaseException as error:
        end_run(workspace, run_id, "failed", f"The run could not start: {error}")
        raise


def cancel_run(workspace: Workspace, run_id: str) -> RunRecord:
    """Stop a run and all its processes. One that has ended is left as it is."""
    if get_run(workspace, run_id).state == "running":
        end_run(workspace, run_id, "cancelled")
        local.stop_processes(run_id)
    return read_run(workspace, run_id)


def get_run(workspace: Workspace, run_id: str) -> RunRecord:
    return _settled(workspace, read_run(workspace, run_id))


def list_runs(workspace: Workspace, limit: int = 50) -> list[RunRecord]:
    return [_settled(workspace, run) for run in read_runs(workspace, limit)]


def _settled(workspace: Workspace, run: RunRecord) -> RunRecord:
    """The record, corrected if the run's process died without a word."""
    if run.state != "running" or not (run.process and has_died(run.process)):
        return run
    local.stop_processes(run.id)
    end_run(workspace, run.id, "failed", "The run's process was killed. Run it again to go on from there.")
    return read_run(workspace, run.id)


def watch_run(workspace: Workspace, run_id: str) -> Iterator[RunRecord]:
    """The run's record again and again, the last time when it has ended."""
    while (run := get_run(workspace, run_id)).state == "running":
        yield run
        time.sleep(POLL_SECONDS)
    yield run


def run_log(workspace: Workspace, run_id: str, last_bytes: int | None = None) -> str:
    """What the run's steps printed, without terminal colours."""
    path = local.log_file(workspace, read_run(workspace, run_id).id)
    if not path.exists():
        return ""
    with path.open("rb") as log:
        log.seek(max(path.stat().st_size - last_bytes, 0) if last_bytes else 0)
        return re.sub(r"\x1b\[[0-9;]*m", "", log.read().decode(errors="replace"))

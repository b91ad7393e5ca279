"""A run on this machine: one process runs the pipeline with `kfp.local`, and outlives its watchers."""

import os
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import psutil

from svs.compat.stored_settings import read_stored_settings
from svs.environment import configure_process
from svs.errors import UserError
from svs.launch.definition import load_pipeline, pipeline_arguments
from svs.launch.fork_server import fork_server
from svs.launch.step_launcher import steps_through_fork_server
from svs.processes import on_parent_exit, python_module
from svs.runs.outcome import describe_failure, end_run_and_notify
from svs.runs.records import RunRecord, read_run, update_run
from svs.runs.step_context import RUN_ID
from svs.storage.locks import process_name
from svs.storage.sqlite_files import places_of
from svs.workspace import Workspace

ATTACHED = "attached"
HEARTBEAT_SECONDS = 1.0

_children: list[subprocess.Popen[bytes]] = []  # an attached run ends when its pipe here is closed


def log_file(workspace: Workspace, run_id: str) -> Path:
    return workspace.root / "runs" / run_id / "log.txt"


def _working_folder(workspace: Workspace, run: RunRecord) -> Path:
    """Where the run's relative paths start. A folder that held the workspace has moved along with it."""
    folder = Path(run.folder)
    if folder.is_dir():
        return folder
    for former in places_of(workspace.database_url):
        if former.is_relative_to(folder):
            within = former.relative_to(folder).parts
            if within and workspace.root.parts[-len(within) :] == within:
                return workspace.root.parents[len(within) - 1]
    if run.schedule:
        remedy = "Remove the schedule, and add it again in the project's present folder."
    else:
        remedy = "Give the same command in the project's present folder, which goes on from the same work."
    raise UserError(f"The folder {folder}, where the run's paths start, is gone. {remedy}")


def last_alive(workspace: Workspace, run: RunRecord) -> str:
    """When a killed run's process last touched its log, as it does every second."""
    try:
        touched = datetime.fromtimestamp(log_file(workspace, run.id).stat().st_mtime, UTC)
    except OSError:
        return run.last_recorded
    return max(touched.isoformat(timespec="milliseconds"), run.last_recorded)


def _keep_touching(log: Path) -> None:
    while True:
        with suppress(OSError):
            os.utime(log)
        time.sleep(HEARTBEAT_SECONDS)


def launch(workspace: Workspace, run: RunRecord, attached: bool) -> None:
    """Start the run's process. If `attached`, the run is cancelled when this process ends."""
    environment = {
        RUN_ID: run.id,
        "SVS_WORKSPACE": str(workspace.root),
        "PYTHONUNBUFFERED": "1",
        "PYTHONSAFEPATH": "1",  # a file in the user's folder must not shadow a library
    }
    folder = _working_folder(workspace, run)
    workspace.folder("runs", run.id)
    with log_file(workspace, run.id).open("ab") as log:
        child = subprocess.Popen(
            [*python_module("svs.launch.local"), *([ATTACHED] if attached else [])],
            cwd=folder,
            env=os.environ | environment,
            stdin=subprocess.PIPE if attached else subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    _children[:] = [*(earlier for earlier in _children if earlier.poll() is None), child]
    update_run(workspace, run.id, process=process_name(child.pid))


def stop_processes(run_id: str) -> None:
    """Kill the run's processes. Each carries the run's id in its environment, even once orphaned.

    Every step's writes are atomic, so there is nothing to wait for.
    """
    while found := [process for process in psutil.process_iter() if _belongs(process, run_id)]:
        for process in found:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(found, timeout=0.1)


def _belongs(process: psutil.Process, run_id: str) -> bool:
    try:
        return process.pid != os.getpid() and process.environ().get(RUN_ID) == run_id
    except psutil.Error:  # gone, or another user's
        return False


def _execute(workspace: Workspace, run: RunRecord) -> None:
    from kfp import local

    warnings.filterwarnings("ignore", ".*non-Python base image")  # no image is used here
    local.init(
        local.SubprocessRunner(use_venv=False),
        pipeline_root=str(workspace.folder("runs", run.id)),
        workspace_root=str(workspace.folder("runs", run.id, "scratch")),
    )
    with steps_through_fork_server(workspace.folder("runs", run.id, "bin")):
        load_pipeline()(**pipeline_arguments(read_stored_settings(run.settings), run.schedule))


def main(attached: bool) -> None:
    configure_process()
    workspace = Workspace.current()
    run_id = os.environ[RUN_ID]

    def cancel() -> None:
        end_run_and_notify(workspace, run_id, "cancelled")
        stop_processes(run_id)
        os._exit(1)

    if attached:
        on_parent_exit(cancel)
    threading.Thread(target=_keep_touching, args=(log_file(workspace, run_id),), daemon=True).start()
    try:
        with fork_server():
            _execute(workspace, read_run(workspace, run_id))
    except Exception as error:
        stop_processes(run_id)
        cause = describe_failure(read_run(workspace, run_id), f"{type(error).__name__}: {error}")
        end_run_and_notify(workspace, run_id, "failed", cause)
        raise
    end_run_and_notify(workspace, run_id, "succeeded")


if __name__ == "__main__":
    main(ATTACHED in sys.argv)

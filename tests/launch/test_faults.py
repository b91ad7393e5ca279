"""Runs that are killed, run out of disk or run concurrently."""

import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from svs.launch.runs import get_run, list_runs, watch_run
from svs.runs.records import STEPS
from svs.runs.step_context import RUN_ID
from tests.commands import svs
from tests.songs import write_source
from tests.tiny import write_params

CONVERGES = ["train.steps=80", "train.learning_rate=0.02", "search.trials=1", "evaluate.engine=fast"]
# With the usual back end, every step lasts long enough for a fault to reach it.
CONVERGES += ["separate.backend=auto", "separate.batch_size=4"]


def processes_of(run_id):
    return [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get(RUN_ID) == run_id]


def wait_for(workspace, run_id, step):
    assert any(step in run.steps for run in watch_run(workspace, run_id))


@pytest.fixture
def small_disk(workspace):
    workspace.root.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", workspace.root]).returncode:
        pytest.skip("mounting a small disk needs root")
    yield workspace.root
    subprocess.run(["umount", "--lazy", workspace.root], check=True)


@pytest.mark.slow
def test_each_step_can_be_killed_and_the_run_still_completes(workspace):
    write_params(*CONVERGES, f"data.source={write_source(Path('stems'))}")
    run_id = svs("run", "--detach", "--json").json["run_id"]
    for step in STEPS:
        wait_for(workspace, run_id, step)
        for process in processes_of(run_id):
            process.kill()
        *_, run = watch_run(workspace, run_id)
        assert (run.state, run.steps[step].state) == ("failed", "failed")
        svs("runs", "resume", run_id, "--detach")
    *_, run = watch_run(workspace, run_id)
    assert (run.state, run.result("promote")["champion"]) == ("succeeded", 1)
    assert run.result("prepare")["version"] == svs("data", "prepare", "stems", "--json").json["version"]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_the_command(workspace, stop):
    write_params("search.steps=20000", f"data.source={write_source(Path('stems'))}")
    with subprocess.Popen(
        [sys.executable, "-m", "svs", "run"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
    ) as command:
        assert any("trials" in line for line in command.stderr)
        [run] = list_runs(workspace)
        started = processes_of(run.id)
        command.send_signal(stop)
        command.stderr.read()
    psutil.wait_procs(started, timeout=20)
    assert len(started) >= 3
    assert (get_run(workspace, run.id).state, processes_of(run.id)) == ("cancelled", [])


@pytest.mark.slow
def test_the_disk_can_fill_in_each_step_and_the_run_still_completes(workspace, small_disk):
    write_params(*CONVERGES, f"data.source={write_source(Path('stems'))}")
    run_id, filler = svs("run", "--detach", "--json").json["run_id"], small_disk / "filler"
    for step in STEPS:
        wait_for(workspace, run_id, step)
        while processes_of(run_id):  # again and again, as a failing step deletes its temporary files
            with suppress(OSError), filler.open("ab", buffering=0) as file:
                while file.write(bytes(2**20)):
                    pass
            time.sleep(0.02)
        assert "Free some space" in svs("run", status=2).err
        filler.unlink()
        svs("runs", "resume", run_id, "--detach")
    *_, run = watch_run(workspace, run_id)
    assert (run.state, run.result("promote")["champion"]) == ("succeeded", 1)
    assert run.result("prepare")["version"] == svs("data", "prepare", "stems", "--json").json["version"]


@pytest.mark.slow
def test_two_runs_in_one_workspace_share_the_work(workspace):
    write_params(*CONVERGES, f"data.source={write_source(Path('stems'))}")
    started = [svs("run", "--detach", "--json").json["run_id"] for _ in range(2)]
    runs = [list(watch_run(workspace, run_id))[-1] for run_id in started]
    assert [(run.state, run.result("promote")["champion"]) for run in runs] == [("succeeded", 1)] * 2
    assert sorted(run.result("train")["reused"] for run in runs) == [False, True]

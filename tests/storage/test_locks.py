import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from svs.storage.locks import has_died, is_held, lock, this_process

HOLD = """
from svs.storage.locks import lock
from svs.workspace import Workspace
with lock(Workspace.current(), "x"):
    print(flush=True)
    input()
"""


def test_a_lock_is_mutually_exclusive(workspace):
    events = []

    def hold(_):
        with lock(workspace, "x"):
            events.append("in")
            time.sleep(0.02)
            events.append("out")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(hold, range(4)))
    assert events == ["in", "out"] * 4


def test_a_killed_holder_frees_its_lock_at_once(workspace):
    with subprocess.Popen(
        [sys.executable, "-c", HOLD], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        assert is_held(workspace, "x")
        holder.kill()
    assert not is_held(workspace, "x")
    with lock(workspace, "x"):
        assert is_held(workspace, "x")


def test_a_process_whose_id_was_given_to_another_has_died():
    pid, host, start = this_process().split("@")
    assert not has_died(this_process())
    assert has_died(f"{pid}@{host}@{float(start) - 5:.2f}")
    assert not has_died(f"{pid}@{host}")  # as earlier releases named it
    assert not has_died(f"{pid}@elsewhere@{float(start) - 5:.2f}")


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts a process's start from the boot")
def test_setting_the_clock_kills_no_process(monkeypatch):
    name, later = this_process(), psutil.boot_time() + 3600
    monkeypatch.setattr("psutil._pslinux.boot_time", lambda: later)
    assert not has_died(name)

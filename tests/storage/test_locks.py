import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from svs.storage.locks import is_held, lock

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

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from svs.fork_client import ADDRESS
from svs.launch.fork_server import fork_server
from svs.processes import forked_module

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the server")

# It sleeps in short turns, since Python runs no handler for a signal that comes just before a call blocks.
PROGRAM = """
import os, select, signal, sys
if "unhandled" not in sys.argv:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
print(os.getpid(), "kfp" in sys.modules, os.environ["WORD"], os.path.basename(os.getcwd()), *sys.argv[1:])
while not select.select([0], [], [], 0.05)[0]:
    pass
sys.exit(int(input()))
"""
# Its last words wait in a buffer, in a thread and in an exit handler.
ENDS_WELL = """
import atexit, sys, threading
sys.stdout = open(1, "w")
atexit.register(print, "handler")
threading.Timer(0.2, print, ["thread"]).start()
print("main")
"""


def start(*arguments):
    """The client, the process that runs the module, and what that printed."""
    client = subprocess.Popen(
        [*forked_module("program"), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd="folder",
        env=os.environ | {"WORD": "ours"},
    )
    pid, *printed = client.stdout.readline().split()
    return client, psutil.Process(int(pid)), printed


@pytest.mark.slow
def test_a_forked_module_behaves_as_a_process_of_its_own(monkeypatch, tmp_path):
    Path("folder").mkdir()
    Path("program.py").write_text(PROGRAM)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    with fork_server():
        address, (client, _, printed) = os.environ[ADDRESS], start("a", "$(b)")
        assert printed == ["True", "ours", "folder", "a", "$(b)"]
        client.communicate("3\n", timeout=60)
        assert client.returncode == 3

        Path("ends_well.py").write_text(ENDS_WELL)
        assert subprocess.check_output(forked_module("ends_well"), text=True) == "main\nthread\nhandler\n"

        client, module, _ = start()
        module.kill()
        assert client.wait(60) == -signal.SIGKILL
        client, module, _ = start()
        client.terminate()
        assert client.wait(60) == 7
        client, module, _ = start("unhandled")
        client.terminate()
        assert client.wait(60) == -signal.SIGTERM
        client, module, _ = start()
        client.kill()
        assert not psutil.wait_procs([module], timeout=20)[1]

    monkeypatch.setenv(ADDRESS, address)  # of a server that is gone
    client, module, printed = start()
    client.communicate("0\n", timeout=60)
    assert (module.pid, printed[0]) == (client.pid, "False")

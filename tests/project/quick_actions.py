"""Actions that import no library, so that a test of the worker's process takes under a second."""

import logging
import os
import signal
import time
from importlib import import_module
from pathlib import Path

from svs import progress
from svs.actions import Caller


def talk(caller: Caller) -> str:
    with caller.display.stage("talk"):
        progress.report(0.5, "<b>Café</b> 1/2")
        logging.getLogger("svs.talk").warning("%s is 100%% loud", "Café")
        print("printed by a plug-in")
    return "done"


def settings(caller: Caller) -> object:
    return caller.settings(training=False)


def address(caller: Caller) -> str:
    return caller.workspace.tracking_uri


def find(caller: Caller, *, module: str) -> object:
    return import_module(module).__file__


def fail(caller: Caller, *, how: str) -> None:
    if how == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "disk":
        raise OSError(28, "No space left on device")
    raise KeyError("width")


def linger(caller: Caller) -> None:
    try:
        Path("pid").write_text(str(os.getpid()))
        logging.getLogger("svs").warning("lingering")
        time.sleep(600)
    finally:
        Path("cleaned up").touch()

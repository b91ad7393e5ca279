"""Starting svs's own processes, so that none outlives whoever waits for it."""

import os
import sys
import threading
from collections.abc import Callable


def python_module(name: str) -> list[str]:
    """The command that runs a module. `-P` keeps a user's own files from shadowing a library."""
    return [sys.executable, "-P", "-m", name]


def when_parent_ends(action: Callable[[], object]) -> None:
    """Call `action` when standard input closes, as a pipe from the parent does however the parent ends."""

    def wait() -> None:
        while os.read(0, 1024):
            pass
        action()

    threading.Thread(target=wait, daemon=True).start()

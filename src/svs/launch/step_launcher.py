"""How `kfp.local` is made to start each step through the fork server.

Its public interface has no place for that. `local.init` takes only its own two runners, by their exact
type, and the subprocess runner has no setting for the interpreter or the command. It pastes `sys.executable`,
unquoted, over every "python3" in a step's command and in its arguments (KFP 2.18,
`kfp/local/subprocess_task_handler.py`). That also breaks a path with a space, and rewrites a user's settings.

So while the pipeline runs, `sys.executable` is "python3", which makes the pasting change nothing, and the
first python3 on the PATH is a script. Only the process that runs the pipeline is changed, and it starts
nothing but steps.
"""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from svs.environment import first_on_path
from svs.processes import forked_module

EXECUTOR = "kfp.dsl.executor_main"


@contextmanager
def steps_through_fork_server(folder: Path) -> Iterator[None]:
    """The script is written to `folder`. It gives any command but a step to the real interpreter."""
    interpreter = sys.executable
    script = folder / "python3"
    lines = [
        "#!/bin/sh",
        f'[ "$2" = {EXECUTOR} ] && shift 2 && exec {shlex.join(forked_module(EXECUTOR))} "$@"',
        f'exec {shlex.quote(interpreter)} "$@"',
    ]
    script.write_text("\n".join(lines) + "\n")
    script.chmod(0o755)
    sys.executable = script.name
    try:
        with first_on_path(folder):
            yield
    finally:
        sys.executable = interpreter

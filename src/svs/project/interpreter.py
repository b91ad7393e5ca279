"""The variables with which a worker, and each process that it starts, finds the caller's modules."""

import os
import site
import sys
import sysconfig
from itertools import takewhile
from pathlib import Path

SVS_HOME = Path(__file__).resolve().parents[2]


def interpreter_variables() -> dict[str, str]:
    variables = {"PYTHONPATH": os.pathsep.join(map(str, _python_path())), "PYTHONUNBUFFERED": "1"}
    if sys.getfilesystemencoding() in ("ascii", "utf-8"):  # as for a command, any name works in any locale
        variables["PYTHONUTF8"] = "1"
    return variables


def _python_path() -> list[Path]:
    """What the caller has on `sys.path` beyond its installation, such as the folder of a plug-in."""
    left_out = _program_folders()
    paths = [Path(entry).resolve() for entry in sys.path]
    paths = [path for path in paths if path.exists() and path not in left_out]
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    packages = {Path(each).resolve() for each in [*site.getsitepackages(), site.getusersitepackages()]}
    added = [path for path in paths if path not in packages and not path.is_relative_to(standard)]
    # PYTHONPATH comes before the installation, so a folder that was appended needs that in front of it.
    appended = set(added) - set(takewhile(lambda path: path in added, paths)) - {SVS_HOME}
    return paths if appended else added


def _program_folders() -> set[Path]:
    """The folder that Python itself adds for a script or a notebook, unless the user asked for it too.

    A file there could shadow a library, and a script that is named like one would be run again.
    """
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    folder = Path(script).resolve().parent if script else Path.cwd()
    asked_for = {Path(each).resolve() for each in os.environ.get("PYTHONPATH", "").split(os.pathsep) if each}
    return {folder} - asked_for - {SVS_HOME}

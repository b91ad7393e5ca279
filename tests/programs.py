"""Where the tests find the programs that pip does not install."""

import os
import shutil
from pathlib import Path

import pytest

TOOLS = Path(__file__).parents[1] / ".tools" / "bin"
DEBIAN_PACKAGES = {
    "chromium": "chromium",
    "ffmpeg": "ffmpeg",
    "g++": "g++",
    "gcc": "gcc",
    "git": "git",
    "pg_ctl": "postgresql",
    "promtool": "prometheus",
}


def program(name: str) -> Path:
    """The program from `make tools`, or else from PATH. Without it the test is skipped, or fails in CI."""
    __tracebackhide__ = True  # so that pytest reports the line of the test that asked
    postgres = Path("/usr/lib/postgresql").glob("*/bin")  # Debian keeps these off PATH
    folders = [TOOLS, *os.get_exec_path(), *postgres]
    found = shutil.which(name, path=os.pathsep.join(map(str, folders)))
    if not found:
        command = f"apt-get install {DEBIAN_PACKAGES[name]}" if name in DEBIAN_PACKAGES else "make tools"
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"{name} is not installed. Install it with `{command}`.")
    return Path(found)

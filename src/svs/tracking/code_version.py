"""Which code is running."""

import json
import os
import subprocess
from contextlib import suppress
from functools import cache
from importlib.metadata import distribution
from pathlib import Path


@cache
def code_version() -> str:
    """The package's version, with its git commit where that is known: an image has it in SVS_COMMIT."""
    package = distribution("svs")
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    installed_from = origin.get("vcs_info", {}).get("commit_id", "")[:12]
    commit = _checkout_commit() or installed_from or os.environ.get("SVS_COMMIT")
    return f"{package.version}+{commit}" if commit else package.version


def _checkout_commit() -> str | None:
    root = Path(__file__).parents[3]
    if (root / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            describe = ["git", "describe", "--always", "--abbrev=12", "--dirty=.dirty", "--exclude=*"]
            return subprocess.run(
                describe, cwd=root, capture_output=True, text=True, check=True
            ).stdout.strip()
    return None

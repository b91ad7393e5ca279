"""Remembering that a large file has passed its check, so that not every command reads it again.

Each pass leaves an empty file in `cache/checked/`. Its name is a hash of the inode, the size and the two
times of change, so a file that was written to is checked again.
"""

import errno
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from svs.settings.schema import fingerprint
from svs.workspace import Workspace

log = logging.getLogger(__name__)

# A failing disk changes bytes and no file time, so a pass expires. A weekly run then reads everything.
TRUSTED_SECONDS = 6 * 24 * 3600
# File times are coarse: a write this soon after the last may leave them as they were.
SETTLED_SECONDS = 2.0
NOTICE_BYTES = 2 * 10**9


class CheckedFiles:
    def __init__(self, workspace: Workspace, thorough: bool = False) -> None:
        """A `thorough` one trusts no earlier command's checks."""
        self.thorough = thorough
        self._folder = workspace.root / "cache" / "checked"
        self._passed: set[Path] = set()
        self._bytes_read = 0

    def passes(self, path: Path, claim: str, check: Callable[[Path], bool]) -> bool:
        """Whether the file is there, and `check` finds that it is what `claim` names."""
        try:
            stat = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return False
        state = (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        note = self._folder / fingerprint(claim, state)
        if note in self._passed or (not self.thorough and _is_recent(note)):
            return True
        is_settled = time.time() - stat.st_ctime > SETTLED_SECONDS
        self._count(stat.st_size)
        if not _holds(check, path):
            with suppress(OSError):
                note.unlink()
            return False
        self._passed.add(note)
        if is_settled:
            with suppress(OSError):  # a read-only or full disk only costs time
                self._folder.mkdir(parents=True, exist_ok=True)
                note.touch()
        return True

    def expired(self) -> list[Path]:
        return sorted(note for note in self._folder.glob("*") if not _is_recent(note))

    def _count(self, size: int) -> None:
        if self._bytes_read < NOTICE_BYTES <= self._bytes_read + size:
            log.info("Reading the stored audio, to check that it is whole.")
        self._bytes_read += size


def _holds(check: Callable[[Path], bool], path: Path) -> bool:
    try:
        return check(path)
    except OSError as error:
        if error.errno != errno.EIO:  # which is a sector that cannot be read, and so damage
            raise
        return False


def _is_recent(note: Path) -> bool:
    try:
        return time.time() - note.stat().st_mtime < TRUSTED_SECONDS
    except OSError:
        return False

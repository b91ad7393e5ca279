"""A hidden folder in which a command writes stems until they are whole, and which no kill leaves for good."""

import errno
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from svs.storage.files import atomic_file

PREFIX = ".svs-draft-"
LOCK = ".lock"


@contextmanager
def draft_folder(out: Path) -> Iterator[Path]:
    """A new folder in `out`. Those of killed commands are removed first, which their free locks give away."""
    for lock in out.glob(f"{PREFIX}*{LOCK}"):
        with suppress(OSError):  # another user's, or locked: its command still runs
            with FileLock(lock, timeout=0):
                shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
            lock.unlink(missing_ok=True)

    folder = out / f"{PREFIX}{uuid.uuid4().hex}"
    lock = folder.with_name(folder.name + LOCK)
    try:
        with FileLock(lock):
            folder.mkdir()
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            lock.unlink()


def publish(draft: Path, path: Path) -> None:
    """Move a finished file to `path`, where it appears whole and keeps its time of modification."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.replace(path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with atomic_file(path) as copy:  # a folder of the output is a link to another drive
            shutil.copy2(draft, copy)
        draft.unlink()

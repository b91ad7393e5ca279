"""The SQLite files behind the records, the studies and MLflow: whether one is whole, and can be written.

Each function takes a database's URL, and has nothing to say of a server's. A file is opened only through
SQLite, because closing it in any other way would drop the locks that this process has on it.
"""

import logging
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

from svs.errors import UserError

log = logging.getLogger(__name__)

READ_WHOLE_BYTES = 8 * 10**6  # a larger file is read to its end only when the user asks
ROOM_BYTES = 2**18  # enough for the journal of a small transaction
BUSY_SECONDS = 60
RECORDS = {
    "svs.db": "runs, decisions, schedules and remembered splits",
    "mlflow.db": "registered models and training curves",
    "studies.db": "studies",
}


def local_file(url: str) -> Path | None:
    return Path(str(sa.make_url(url).database)) if url.startswith("sqlite:///") else None


def connect(path: Path) -> closing[sqlite3.Connection]:
    """To a file that exists."""
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", BUSY_SECONDS, uri=True))


def can_write(url: str) -> bool:
    """False on a read-only disk and on a full one. Only a write shows a quota or a lack of inodes."""
    path = local_file(url)
    if path is None:
        return True
    try:
        with tempfile.TemporaryFile(dir=path.parent) as probe:
            probe.write(bytes(ROOM_BYTES))
    except OSError:
        return False
    return os.access(path, os.W_OK) or not path.exists()


def is_absent(url: str) -> bool:
    """Whether a reader can take the database as empty, and need not create it."""
    path = local_file(url)
    if path is None or _size(path):
        return False
    is_lost = _places_file(path).exists()  # which the first connection reports
    return not is_lost or cannot_be_created(url)


def cannot_be_created(url: str) -> bool:
    path = local_file(url)
    return path is not None and not path.exists() and not can_write(url)


@contextmanager
def opening(url: str) -> Iterator[None]:
    """For a process's first connection. It refuses a damaged file, which a library would retry or misread."""
    check_database(url)
    yield
    path = local_file(url)
    if path and _size(path) and path.parent not in places_of(url):
        with suppress(OSError), _places_file(path).open("ab") as places:
            places.write(b"\n" + os.fsencode(path.parent))


def places_of(url: str) -> list[Path]:
    """Each folder in which this file has been used, before and after it was copied or moved."""
    path = local_file(url)
    if path is None or not _places_file(path).exists():
        return []
    return [Path(os.fsdecode(line)) for line in _places_file(path).read_bytes().splitlines() if line]


def _places_file(path: Path) -> Path:
    """It also tells a database that was emptied or deleted from a new one, which SQLite cannot."""
    return path.with_name(f".{path.name}.places")


def check_database(url: str, thorough: bool = False) -> None:
    path = local_file(url)
    if path is None:
        return
    records = RECORDS.get(path.name, "records")
    was_used = _places_file(path).exists()
    fault = None
    if _size(path):
        fault = _find_fault(path, thorough or _size(path) <= READ_WHOLE_BYTES)
    elif was_used and path.exists():
        fault = "it is empty"
    elif was_used:
        log.warning("%s is missing, so svs goes on without its %s. A backup has them.", path, records)
        with suppress(OSError):
            _places_file(path).unlink()
    if fault:
        raise UserError(
            f"The database {path} is damaged ({fault}). Restore it from a backup, "
            f"or move it away to go on without its {records}."
        )


def _find_fault(path: Path, read_whole: bool) -> str | None:
    try:
        with connect(path) as db:
            db.execute("BEGIN")
            tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            (page_size,) = db.execute("PRAGMA page_size").fetchone()
            if _size(path) % page_size:
                return "it is cut short"
            if read_whole and db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                return "it fails SQLite's integrity check"
            if read_whole and any(_has_zeroed_text(db, table) for (table,) in tables):
                return "a part of it is zeroed"
    except sqlite3.OperationalError:  # busy or out of reach, which is no damage
        raise
    except (sqlite3.DatabaseError, UnicodeDecodeError):
        return "SQLite cannot read it"
    return None


def _has_zeroed_text(db: sqlite3.Connection, table: str) -> bool:
    """SQLite checks how its pages are linked, and not what a long text holds."""
    columns = [_quoted(name) for (name,) in db.execute("SELECT name FROM pragma_table_info(?)", [table])]
    zeroed = (f"typeof({each}) = 'text' AND instr(CAST({each} AS BLOB), zeroblob(4))" for each in columns)
    return bool(db.execute(f"SELECT 1 FROM {_quoted(table)} WHERE {' OR '.join(zeroed)}").fetchone())


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0

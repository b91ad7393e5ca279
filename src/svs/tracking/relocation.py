"""Keeping MLflow's files in a workspace that was copied or moved.

MLflow records where they are by absolute addresses, and has no call to change those. So this module, and no
other, writes to MLflow's own tables and uses its artifact stores.
"""

import logging
import re
import shutil
import sqlite3
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from svs.storage import sqlite_files
from svs.storage.checksums import FOLDER_CHECKSUMS
from svs.storage.files import atomic_file
from svs.workspace import Workspace

log = logging.getLogger(__name__)

ARTIFACTS = "artifacts"
_IN_A_WORKSPACE = re.compile(rf"file://.*/({ARTIFACTS}/[0-9a-f]{{32}}/artifacts(/model)?)")


class _Stray(NamedTuple):
    """A row that names a folder in another workspace."""

    key: object
    former: Path
    home: Path


def readable_address(workspace: Workspace, uri: str) -> str:
    """Where to read a run's files. A read-only workspace still has the addresses of its former place."""
    home = _home_of(workspace, uri)
    return home.as_uri() if home and home.exists() else uri


def store_artifacts(workspace: Workspace, folder: Path, uri: str, name: str) -> None:
    """MLflow's client remembers a run's address by its id alone, which a workspace shares with its copies."""
    get_artifact_repository(uri, tracking_uri=workspace.tracking_uri).log_artifacts(str(folder), name)


def bring_home(workspace: Workspace, experiment: str) -> None:
    """Point the workspace's own MLflow database at the workspace, and copy in what was stored elsewhere.

    The other place is only read. A version that cannot be found there keeps its address, for a later try.
    """
    database = sqlite_files.local_file(workspace.tracking_uri)
    if database is None or database.resolve() != (workspace.root / "mlflow.db").resolve():
        return
    if not sqlite_files.can_write(workspace.tracking_uri):
        return
    home = (workspace.root / ARTIFACTS).as_uri()
    with sqlite_files.connect(database) as db:
        runs = _elsewhere(db, workspace, "SELECT artifact_uri AS uri, run_uuid FROM runs")
        versions = _elsewhere(db, workspace, "SELECT source AS uri, rowid FROM model_versions")
        for run in runs:
            _copy_missing_files(run.former, run.home)
        # A version's folder is beside its documents.
        versions = [each for each in versions if _copy_missing_files(each.former.parent, each.home.parent)]
        with db:
            db.executemany(
                "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?",
                [(run.home.as_uri(), run.key) for run in runs],
            )
            db.executemany(
                "UPDATE model_versions SET source = :uri, storage_location = :uri WHERE rowid = :row",
                [{"uri": each.home.as_uri(), "row": each.key} for each in versions if each.home.exists()],
            )
            stale = "name = :name AND artifact_location LIKE 'file://%' AND artifact_location != :home"
            values = {"name": experiment, "home": home}
            if db.execute(f"SELECT 1 FROM experiments WHERE {stale}", values).fetchone():
                db.execute(f"UPDATE experiments SET artifact_location = :home WHERE {stale}", values)


def _elsewhere(db: sqlite3.Connection, workspace: Workspace, query: str) -> list[_Stray]:
    """`query` selects an address as `uri`, and its row's key."""
    here = f"{(workspace.root / ARTIFACTS).as_uri()}/"
    strays = []
    for uri, key in db.execute(f"{query} WHERE instr(uri, ?) != 1", [here]).fetchall():
        home = _home_of(workspace, uri)
        if home:
            strays.append(_Stray(key, Path(url2pathname(urlsplit(uri).path)), home))
    return strays


def _home_of(workspace: Workspace, uri: str) -> Path | None:
    within = _IN_A_WORKSPACE.fullmatch(uri)
    return workspace.root / within[1] if within else None


def _copy_missing_files(former: Path, home: Path) -> bool:
    """False if that failed. Checksums stay behind, since the files there may have changed since the move."""
    try:
        for file in former.rglob("*"):
            target = home / file.relative_to(former)
            if file.is_file() and file.name != FOLDER_CHECKSUMS and not target.exists():
                with atomic_file(target) as draft:
                    shutil.copyfile(file, draft)
    except OSError as error:
        log.warning("Keep %s, which could not be copied into this workspace: %s.", former, error.strerror)
        return False
    return True

"""Reading a local registry from MLflow's own tables, because importing MLflow takes seconds.

The rules are those of `store/model_registry/sqlalchemy_store.py` in MLflow 3.18.
"""

from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

from svs.storage import sqlite_files

MODEL_NAMES = """
SELECT name FROM registered_models
EXCEPT SELECT name FROM registered_model_tags WHERE key = 'mlflow.prompt.is_prompt' AND value = 'true'
"""
VERSIONS = """
SELECT version, creation_time, run_id FROM model_versions
WHERE name = ? AND current_stage != 'Deleted_Internal'
"""
TAGS = "SELECT version, key, value FROM model_version_tags WHERE name = ?"
ALIASES = "SELECT alias, version FROM registered_model_aliases WHERE name = ?"


class VersionRow(NamedTuple):
    """The fields of MLflow's `ModelVersion` that a listing needs, under the same names."""

    name: str
    version: int
    creation_timestamp: int
    run_id: str | None
    tags: dict[str, str]


def local_database(uri: str) -> Path | None:
    """None for a server, and for a file that MLflow has yet to create."""
    path = sqlite_files.local_file(uri)
    if path is None or not path.exists():
        return None
    _check_once(uri)
    return path if path.stat().st_size else None


@cache
def _check_once(uri: str) -> None:
    sqlite_files.check_database(uri)


def read_model_names(database: Path) -> list[str]:
    with sqlite_files.connect(database) as db:
        return [name for (name,) in db.execute(MODEL_NAMES)]


def read_versions(database: Path, name: str) -> tuple[list[VersionRow], dict[str, int]]:
    """A model's versions, and the version of each of its aliases."""
    tags: dict[int, dict[str, str]] = defaultdict(dict)
    with sqlite_files.connect(database) as db:
        db.execute("BEGIN")  # or a version could be registered between two queries
        for version, key, value in db.execute(TAGS, [name]):
            tags[version][key] = value
        rows = [
            VersionRow(name, version, created, run_id, tags[version])
            for version, created, run_id in db.execute(VERSIONS, [name])
        ]
        return rows, dict(db.execute(ALIASES, [name]))

"""The workspace's database. Each folder declares its tables on `metadata`, and `migrations/` creates them."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import sqlalchemy as sa

from svs.storage import sqlite_files
from svs.storage.files import check_format
from svs.storage.reconnect import engine_options, retry_on_disconnect
from svs.workspace import Workspace

# Only a migration that older code cannot live with raises the format. One that adds a table or an optional
# column leaves it, so that a schedule's pods can go on with their older image.
FORMAT = 1
MIGRATIONS = Path(__file__).with_name("migrations")
REVISION_TABLE = "svs_revision"  # not Alembic's usual name, which MLflow or Optuna may use in this database

metadata = sa.MetaData()
_formats = sa.Table("formats", metadata, sa.Column("version", sa.Integer, primary_key=True))
_migrated: dict[str, sa.Engine] = {}


@contextmanager
def transaction(workspace: Workspace) -> Iterator[sa.Connection]:
    """A connection that commits when the block ends well. The first one migrates the database."""
    with _usable_engine(workspace.database_url).begin() as connection:
        yield connection


def now() -> str:
    """The time as records hold it: UTC, in a form that sorts as text."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@cache
def _engine(url: str) -> sa.Engine:
    return sa.create_engine(url, **engine_options(url))


def _usable_engine(url: str) -> sa.Engine:
    if url not in _migrated:
        if not sqlite_files.can_write(url):
            return _engine_for_reading(url)
        with sqlite_files.opening(url):
            retry_on_disconnect(migrate)(_engine(url))
        _migrated[url] = _engine(url)
    return _migrated[url]


@cache
def _engine_for_reading(url: str) -> sa.Engine:
    """A read-only or full disk allows no migration. So an older file is read from a copy in memory."""
    sqlite_files.check_database(url)
    copy = sqlite3.connect(":memory:", check_same_thread=False)
    path = sqlite_files.local_file(url)
    if path and path.exists():
        with _engine(url).connect() as connection:
            if _is_up_to_date(connection):
                return _engine(url)
        with sqlite_files.connect(path) as stored:
            stored.backup(copy)
    engine = sa.create_engine("sqlite://", creator=lambda: copy, poolclass=sa.StaticPool)
    migrate(engine)
    copy.execute("PRAGMA query_only = ON")
    return engine


def migrate(engine: sa.Engine) -> None:
    """Apply the migrations that the database lacks, all or none. Many processes may do so at once."""
    with engine.connect() as connection:
        if _is_up_to_date(connection):
            return
    with engine.begin() as connection:
        if engine.name == "postgresql":
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext("svs tables"))))
        elif engine.name == "sqlite":  # whose driver starts no transaction for a change of schema
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        if not _is_up_to_date(connection):  # another process may have been first
            from alembic import command  # slow to import, and seldom needed
            from alembic.config import Config

            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
            command.upgrade(config, "head")


def latest_revision() -> str:
    """Revisions are numbered, and each file's name starts with its number."""
    return max(path.name.partition("_")[0] for path in MIGRATIONS.glob("versions/[0-9]*.py"))


def _is_up_to_date(connection: sa.Connection) -> bool:
    """A database of a later revision is too, unless its format is newer than this code's."""
    tables = sa.inspect(connection).get_table_names()
    if _formats.name in tables:
        found = connection.scalar(sa.select(sa.func.max(_formats.c.version)))
        check_format(found or FORMAT, FORMAT, "The workspace's database")
    if REVISION_TABLE not in tables:
        return False
    revision = connection.scalar(sa.select(sa.column("version_num")).select_from(sa.table(REVISION_TABLE)))
    return (revision or "") >= latest_revision()

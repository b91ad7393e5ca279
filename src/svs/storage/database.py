"""The workspace's records. Each folder declares its own tables on `metadata`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cache

import sqlalchemy as sa
from sqlalchemy.schema import CreateTable

from svs.storage.files import check_format
from svs.storage.reconnect import engine_options, retry_on_disconnect
from svs.workspace import Workspace

FORMAT = 1

metadata = sa.MetaData()

_formats = sa.Table("formats", metadata, sa.Column("version", sa.Integer, primary_key=True))


@contextmanager
def transaction(workspace: Workspace) -> Iterator[sa.Connection]:
    """A connection that commits if the block succeeds. Declared tables are made on first use."""
    with _initialized_engine(workspace.database_url, frozenset(metadata.tables)).begin() as connection:
        yield connection


def now() -> str:
    """The time as records hold it: UTC, in a form that sorts as text."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@cache
def _engine(url: str) -> sa.Engine:
    return sa.create_engine(url, **engine_options(url))


@cache
@retry_on_disconnect
def _initialized_engine(url: str, tables: frozenset[str]) -> sa.Engine:
    engine = _engine(url)
    with engine.begin() as connection:
        if engine.name == "postgresql":  # where IF NOT EXISTS fails for the second of two at once
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext("svs tables"))))
        connection.execute(CreateTable(_formats, if_not_exists=True))
        found = connection.scalar(sa.select(sa.func.max(_formats.c.version)))
        check_format(found or FORMAT, FORMAT, "The workspace's database")
        for table in metadata.sorted_tables:
            if table.name in tables:
                connection.execute(CreateTable(table, if_not_exists=True))
    if found is None:
        with suppress(sa.exc.IntegrityError), engine.begin() as connection:  # another process was first
            connection.execute(_formats.insert().values(version=FORMAT))
    return engine

"""The migrations, on SQLite and on Postgres, from nothing and from what the released code stored."""

import importlib
import pkgutil
import shutil
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

import svs
from svs.errors import UserError
from svs.storage import database
from svs.storage.database import MIGRATIONS, REVISION_TABLE, latest_revision, metadata, migrate
from svs.storage.reconnect import engine_options
from tests.cluster.services import postgres

RELEASED = Path(__file__).parents[1] / "compatibility"


@pytest.fixture(scope="module")
def server():
    with postgres() as started:
        yield started


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def empty(request):
    """The URL of an empty database."""
    return "sqlite:///svs.db" if request.param == "sqlite" else request.getfixturevalue("server").database()


@pytest.fixture
def released(empty):
    """The URL of a database that the released code filled."""
    if empty.startswith("sqlite"):
        with tarfile.open(RELEASED / "format-1.tar.xz") as archive:
            Path("svs.db").write_bytes(archive.extractfile("workspace/svs.db").read())
    else:
        with psycopg.connect(empty.replace("+psycopg", "")) as connection:
            connection.execute((RELEASED / "format-1.postgres.sql").read_text())
    return empty


def connect(url):
    return sa.create_engine(url, poolclass=sa.NullPool, **engine_options(url))


def contents(url):
    """Every row of every table, as a dict."""
    stored = sa.MetaData()
    with connect(url).connect() as connection:
        stored.reflect(connection)
        return {
            name: [dict(row) for row in connection.execute(table.select()).mappings()]
            for name, table in stored.tables.items()
        }


def differences_from_the_code(url):
    for module in pkgutil.walk_packages(svs.__path__, "svs."):
        if "sa.Table(" in Path(importlib.util.find_spec(module.name).origin).read_text():
            importlib.import_module(module.name)
    with connect(url).connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": REVISION_TABLE})
        return compare_metadata(context, metadata)


def test_the_migrations_make_the_tables_that_the_code_declares(empty):
    migrate(connect(empty))
    assert differences_from_the_code(empty) == []
    assert ScriptDirectory(MIGRATIONS).get_heads() == [latest_revision()]


def test_a_released_database_keeps_every_row_when_many_processes_upgrade_it_at_once(released):
    before, start = contents(released), threading.Barrier(4)
    assert (len(before["decisions"]), len(before["schedules"]), len(before["run_steps"])) == (3, 1, 6)

    def upgrade(_):
        engine = connect(released)
        start.wait()
        migrate(engine)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(upgrade, range(4)))
    after = contents(released)
    for name, rows in before.items():
        assert [{key: new[key] for key in old} for old, new in zip(rows, after[name], strict=True)] == rows
    assert after[REVISION_TABLE] == [{"version_num": latest_revision()}]
    assert differences_from_the_code(released) == []


def test_a_released_database_may_lack_the_tables_that_it_never_used(released):
    with connect(released).begin() as connection:
        connection.exec_driver_sql("DROP TABLE schedules")
    migrate(connect(released))
    assert differences_from_the_code(released) == []


def test_a_migration_that_fails_leaves_the_database_as_it_was(released, monkeypatch):
    shutil.copytree(MIGRATIONS, "migrations")
    Path("migrations/versions/9999_broken.py").write_text(
        f"revision, down_revision = '9999', {latest_revision()!r}\ndef upgrade(): 1 / 0\n"
    )
    monkeypatch.setattr(database, "MIGRATIONS", Path("migrations"))
    before = contents(released)
    with pytest.raises(ZeroDivisionError):
        migrate(connect(released))
    assert contents(released) == before


def test_a_later_revision_is_used_as_it_is_but_a_later_format_is_refused(empty):
    migrate(engine := connect(empty))
    with engine.begin() as connection:
        connection.exec_driver_sql(f"UPDATE {REVISION_TABLE} SET version_num = '9999'")
    migrate(engine)
    assert contents(empty)[REVISION_TABLE] == [{"version_num": "9999"}]
    with engine.begin() as connection:
        connection.exec_driver_sql("INSERT INTO formats VALUES (2)")
    with pytest.raises(UserError, match=r"has format 2.*Upgrade svs"):
        migrate(engine)

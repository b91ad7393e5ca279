import threading
from concurrent.futures import ThreadPoolExecutor

import optuna
import pytest
import sqlalchemy as sa

from svs.errors import UserError
from svs.search.study import finished_trials, storage
from svs.storage import reconnect
from svs.storage.database import transaction
from svs.storage.locks import is_held, lock
from tests.cluster.services import postgres

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server():
    with postgres() as server:
        yield server


@pytest.fixture(autouse=True)
def database(server, monkeypatch):
    monkeypatch.setenv("SVS_DATABASE_URL", server.database())


def test_concurrent_first_use_of_a_database_is_safe(workspace):
    together = threading.Barrier(6)

    def use(_):
        together.wait()
        return is_held(workspace, "x")

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(use, range(6))) == [False] * 6


def test_a_transaction_is_retried_after_a_disconnect_and_the_lock_survives(workspace, server):
    attempts = []

    @reconnect.retry_on_disconnect
    def ask():
        with transaction(workspace) as db:
            attempts.append(threading.Timer(1, server.start))
            if len(attempts) == 1:
                server.stop()
                attempts[0].start()
            return db.scalar(sa.select(7))

    with lock(workspace, "x"):
        assert (ask(), len(attempts)) == (7, 2)
        assert is_held(workspace, "x")
    attempts[0].join()
    assert not is_held(workspace, "x")


@pytest.mark.parametrize("query", [1, 2, 3])
def test_reading_a_study_survives_a_crash_at_any_query(server, query):
    database, queries = storage(server.database()), []
    study = optuna.create_study(storage=database)
    study.tell(study.ask(), 1.0)

    @sa.event.listens_for(database.engine, "before_cursor_execute")
    def crash(*_):
        queries.append(None)
        if len(queries) == query:
            server.stop()
            server.start()

    assert [trial.state for trial in finished_trials(study)] == ["complete"]
    assert len(queries) > query


def test_a_wrong_password_is_explained_and_not_shown(workspace, server, monkeypatch):
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url.replace(server.password, "hunter2"))
    with pytest.raises(UserError, match=r"authentication failed.*SVS_DATABASE_URL") as refusal:
        is_held(workspace, "x")
    assert "hunter2" not in str(refusal.value)


def test_retries_stop_if_postgres_stays_down(workspace, server, monkeypatch):
    monkeypatch.setattr(reconnect, "FIRST_SECONDS", 0.1)
    server.stop()
    try:
        with pytest.raises(UserError, match="Check that Postgres is running"):
            is_held(workspace, "x")
    finally:
        server.start()

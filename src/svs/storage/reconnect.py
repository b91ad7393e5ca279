"""Surviving a restart of Postgres: new connections wait for it, and interrupted work is retried."""

import logging
import time
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import sqlalchemy as sa

from svs.errors import TransientError

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

OUTAGE_SECONDS = 120.0
FIRST_SECONDS = 15.0  # a server that has never answered probably has a wrong address
POLL_SECONDS = 0.5
ATTEMPTS = 5
# libpq gives a failed connection no code, so permanent errors are recognised by their message.
PERMANENT_ERRORS = ("authentication failed", "no password supplied", "does not exist", "pg_hba.conf")
# Without these, a server that vanishes and closes nothing blocks the client for hours.
TIMEOUTS = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 30_000}


class DatabaseUnreachableError(TransientError):
    """The database stayed unreachable, or rejects these credentials."""


DATABASE_AWAY = (DatabaseUnreachableError, sa.exc.OperationalError)


def engine_options(url: str) -> dict[str, Any]:
    """What `sqlalchemy.create_engine` needs to wait out outages of the database at `url`."""
    address = sa.make_url(url)
    if address.get_backend_name() == "sqlite":
        return {"connect_args": {"timeout": 60}}
    reconnecting = {"creator": _connector(address)} if address.get_driver_name() == "psycopg" else {}
    return {"pool_pre_ping": True, **reconnecting}


def _connector(address: sa.URL) -> Callable[[], Any]:
    import psycopg

    parts = address.translate_connect_args(username="user", database="dbname")
    options: dict[str, Any] = {**TIMEOUTS, **parts, **address.query}
    name = f"{address.database} at {address.host}:{address.port or 5432}"
    wait_seconds = FIRST_SECONDS

    def connect() -> Any:
        nonlocal wait_seconds
        deadline = time.monotonic() + wait_seconds
        warned = False
        while True:
            try:
                connection = psycopg.connect(**options)
            except psycopg.OperationalError as error:
                cause = str(error).partition("\n")[0]
                if time.monotonic() > deadline or any(phrase in cause for phrase in PERMANENT_ERRORS):
                    raise DatabaseUnreachableError(
                        f"Cannot open the database {name} ({cause}). "
                        "Check that Postgres is running, and SVS_DATABASE_URL and SVS_STUDY_URL."
                    ) from None
                if not warned:
                    log.warning("Waiting for the database %s.", name)
                warned = True
                time.sleep(POLL_SECONDS)
            else:
                wait_seconds = OUTAGE_SECONDS
                return connection

    return connect


def retry_on_disconnect(action: Callable[P, T]) -> Callable[P, T]:
    """Retry `action` if it loses its connection. Even a commit may be repeated, so it must be idempotent."""

    @wraps(action)
    def with_retries(*args: P.args, **kwargs: P.kwargs) -> T:
        for _ in range(ATTEMPTS - 1):
            try:
                return action(*args, **kwargs)
            except Exception as error:
                if not _lost_connection(error):
                    raise
        return action(*args, **kwargs)

    return with_retries


def _lost_connection(error: BaseException | None) -> bool:
    if isinstance(error, sa.exc.DBAPIError):
        return error.connection_invalidated
    if isinstance(error, sa.exc.PendingRollbackError):  # Optuna has tried again, on the dead connection
        return True
    return error is not None and _lost_connection(error.__cause__)  # Optuna wraps it

"""Riding out a restart of Postgres: a new connection waits for it, and work that was cut off is repeated."""

import logging
import time
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import sqlalchemy as sa

from svs.errors import UserError

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

OUTAGE_SECONDS = 120.0
FIRST_SECONDS = 15.0  # a server that has never answered more likely has another address
POLL_SECONDS = 0.5
ATTEMPTS = 5
# libpq gives a failed connection no code, so a refusal that waiting cannot cure is known by its words.
REFUSALS = ("authentication failed", "no password supplied", "does not exist", "pg_hba.conf")
# Without these, a server that vanishes and closes nothing is waited for by the hour.
TIMEOUTS = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 30_000}


class UnreachableError(UserError):
    """The database stayed away, or refuses these credentials."""


DATABASE_AWAY = (UnreachableError, sa.exc.OperationalError)


def engine_options(url: str) -> dict[str, Any]:
    """What `sqlalchemy.create_engine` needs to be patient with the database at `url`."""
    address = sa.make_url(url)
    if address.get_backend_name() == "sqlite":
        return {"connect_args": {"timeout": 60}}
    patient = {"creator": _connector(address)} if address.get_driver_name() == "psycopg" else {}
    return {"pool_pre_ping": True, **patient}


def _connector(address: sa.URL) -> Callable[[], Any]:
    import psycopg

    parts = address.translate_connect_args(username="user", database="dbname")
    options: dict[str, Any] = {**TIMEOUTS, **parts, **address.query}
    name, patience = f"{address.database} at {address.host}:{address.port or 5432}", FIRST_SECONDS

    def connect() -> Any:
        nonlocal patience
        deadline, warned = time.monotonic() + patience, False
        while True:
            try:
                connection = psycopg.connect(**options)
            except psycopg.OperationalError as error:
                cause = str(error).partition("\n")[0]
                if time.monotonic() > deadline or any(words in cause for words in REFUSALS):
                    raise UnreachableError(
                        f"Cannot open the database {name} ({cause}). "
                        "Check that Postgres is running, and SVS_DATABASE_URL and SVS_STUDY_URL."
                    ) from None
                if not warned:
                    log.warning("Waiting for the database %s.", name)
                warned = True
                time.sleep(POLL_SECONDS)
            else:
                patience = OUTAGE_SECONDS
                return connection

    return connect


def despite_outages(action: Callable[P, T]) -> Callable[P, T]:
    """Repeat `action` if it loses its connection. Even a commit may be repeated, so it must bear that."""

    @wraps(action)
    def repeated(*args: P.args, **kwargs: P.kwargs) -> T:
        for _ in range(ATTEMPTS - 1):
            try:
                return action(*args, **kwargs)
            except Exception as error:
                if not _lost_connection(error):
                    raise
        return action(*args, **kwargs)

    return repeated


def _lost_connection(error: BaseException | None) -> bool:
    if isinstance(error, sa.exc.DBAPIError):
        return error.connection_invalidated
    if isinstance(error, sa.exc.PendingRollbackError):  # Optuna has tried again, on the dead connection
        return True
    return error is not None and _lost_connection(error.__cause__)  # Optuna wraps it

"""Locks as database rows, so that they hold across machines and outlive no holder."""

import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil
import sqlalchemy as sa

from svs.storage.database import metadata, transaction
from svs.storage.outages import UnreachableError, despite_outages
from svs.workspace import Workspace

log = logging.getLogger(__name__)

LEASE_SECONDS = 60.0
POLL_SECONDS = 0.1
PATIENT_SECONDS = 10.0

_locks = sa.Table(
    "locks",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("token", sa.Text, nullable=False),
    sa.Column("process", sa.Text, nullable=False),
    sa.Column("expires", sa.Double, nullable=False),
)


def process_name(pid: int) -> str:
    return f"{pid}@{socket.gethostname()}"


def this_process() -> str:
    return process_name(os.getpid())


def has_died(process: str) -> bool:
    """Whether a process named by `this_process` is known to be gone. One on another host never is."""
    pid, _, host = process.partition("@")
    if host != socket.gethostname():
        return False
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def lock(workspace: Workspace, name: str) -> Iterator[None]:
    """Wait for the lock `name` and hold it. It is not re-entrant."""
    token = uuid.uuid4().hex
    complain_at = time.monotonic() + PATIENT_SECONDS
    while not _acquire(workspace, name, token):
        if time.monotonic() > complain_at:
            log.warning("Waiting for another svs process to finish with %s.", name)
            complain_at = float("inf")
        time.sleep(POLL_SECONDS)
    released = threading.Event()
    renewer = threading.Thread(target=_renew, args=(workspace, token, released), daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        _release(workspace, token)


@despite_outages
def is_held(workspace: Workspace, name: str) -> bool:
    """Whether a living process holds the lock `name`: work done under a lock is alive just as long."""
    with transaction(workspace) as db:
        held = db.execute(_locks.select().where(_locks.c.name == name)).first()
    return held is not None and _is_alive(held)


@despite_outages
def held_locks(workspace: Workspace) -> list[str]:
    with transaction(workspace) as db:
        return [held.name for held in db.execute(_locks.select()).all() if _is_alive(held)]


def _is_alive(held: sa.Row) -> bool:
    return held.expires > time.time() and not has_died(held.process)


@despite_outages
def _acquire(workspace: Workspace, name: str, token: str) -> bool:
    with suppress(sa.exc.IntegrityError), transaction(workspace) as db:
        if held := db.execute(_locks.select().where(_locks.c.name == name)).first():
            if _is_alive(held):
                return held.token == token  # ours already, if only the answer to a commit was lost
            db.execute(_locks.delete().where(_locks.c.token == held.token, _locks.c.expires == held.expires))
        expires = time.time() + LEASE_SECONDS
        db.execute(_locks.insert().values(name=name, token=token, process=this_process(), expires=expires))
        return True
    return False


@despite_outages
def _release(workspace: Workspace, token: str) -> None:
    with transaction(workspace) as db:
        db.execute(_locks.delete().where(_locks.c.token == token))


def _renew(workspace: Workspace, token: str, released: threading.Event) -> None:
    while not released.wait(LEASE_SECONDS / 4):
        # A short outage of the database is survived: the lease covers three more tries.
        with suppress(sa.exc.OperationalError, UnreachableError), transaction(workspace) as db:
            db.execute(
                _locks.update().where(_locks.c.token == token).values(expires=time.time() + LEASE_SECONDS)
            )

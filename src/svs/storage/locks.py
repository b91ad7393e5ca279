"""Locks as database rows, so that they work across machines and expire when their holder dies.

A lock is a lease, which a holder that stalls can lose to another process. So whatever writes under a lock
first calls `confirm_leases`, or writes through `fenced_transaction`. Both cover all of the thread's locks.
"""

import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import psutil
import sqlalchemy as sa

from svs.errors import LeaseLostError
from svs.storage.database import metadata, transaction
from svs.storage.reconnect import DATABASE_AWAY, retry_on_disconnect
from svs.storage.sqlite_files import can_write
from svs.workspace import Workspace

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

LEASE_SECONDS = 60.0
POLL_SECONDS = 0.1
WARN_AFTER_SECONDS = 10.0

_locks = sa.Table(
    "locks",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("token", sa.Text, nullable=False),
    sa.Column("process", sa.Text, nullable=False),
    sa.Column("expires", sa.Double, nullable=False),
)


@dataclass
class _Lease:
    workspace: Workspace
    name: str
    token: str
    renewal_failed: bool = False  # the latest one, for want of the database

    def renew(self, db: sa.Connection) -> None:
        """Whoever takes a lock replaces its row, so a row that is there was never lost, even if expired."""
        renewal = _locks.update().where(_locks.c.token == self.token)
        if not db.execute(renewal.values(expires=time.time() + LEASE_SECONDS)).rowcount:
            raise LeaseLostError(
                f"Another svs process has taken over {self.name}, so this one stopped without writing. "
                "Run the command again to wait for the other and go on from its result."
            )


class _Held(threading.local):
    def __init__(self) -> None:
        self.leases: list[_Lease] = []


_held = _Held()


def process_name(pid: int) -> str:
    """`pid@host@start`. The start tells a process from a later one that was given the same id."""
    return f"{pid}@{socket.gethostname()}@{_start_of(psutil.Process(pid))}"


def this_process() -> str:
    return process_name(os.getpid())


def has_died(name: str) -> bool:
    """Whether the process of this `process_name` is known to be gone. One on another host never is."""
    pid, _, place = name.partition("@")
    host, _, start = place.partition("@")
    if host != socket.gethostname():
        return False
    try:
        process = psutil.Process(int(pid))
        is_another = bool(start) and start != _start_of(process)
        return is_another or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _start_of(process: psutil.Process) -> str:
    # Linux counts it from the boot, whose time moves whenever the clock is set.
    origin = psutil.boot_time() if psutil.LINUX else 0.0
    return f"{process.create_time() - origin:.2f}"


@contextmanager
def lock(workspace: Workspace, name: str, take_over: bool = False) -> Iterator[None]:
    """Wait for the lock `name`, or `take_over` from its holder at once, and hold it. It is not re-entrant."""
    token = uuid.uuid4().hex
    warn_at = time.monotonic() + WARN_AFTER_SECONDS
    while not _acquire(workspace, name, token, take_over):
        if time.monotonic() > warn_at:
            log.warning("Waiting for another svs process to finish with %s.", name)
            warn_at = float("inf")
        time.sleep(POLL_SECONDS)
    lease = _Lease(workspace, name, token)
    leases = _held.leases
    released = threading.Event()
    renewer = threading.Thread(target=_renew, args=(lease, released), daemon=True)
    renewer.start()
    leases.append(lease)
    try:
        yield
    finally:
        leases.remove(lease)
        released.set()
        renewer.join()
        with suppress(*DATABASE_AWAY):  # the lease then expires by itself
            _release(workspace, token)


def lock_for_reading(workspace: Workspace, name: str) -> AbstractContextManager[None]:
    """For a reader that waits for writers. On a read-only or full disk it can take no lock, and goes on."""
    return lock(workspace, name) if can_write(workspace.database_url) else nullcontext()


@retry_on_disconnect
def confirm_leases() -> None:
    """Renew this thread's locks. Raises `LeaseLostError`, or one of `DATABASE_AWAY` if it cannot tell."""
    for lease in _held.leases:
        with transaction(lease.workspace) as db:
            lease.renew(db)


@contextmanager
def fenced_transaction(workspace: Workspace) -> Iterator[sa.Connection]:
    """A transaction that commits only if this thread still has its locks. None can be taken meanwhile."""
    with transaction(workspace) as db:
        for lease in _held.leases:
            lease.renew(db)
        yield db


def with_own_leases(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, for a new thread to run under the locks that this one holds."""
    leases = list(_held.leases)

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        _held.leases = leases
        return function(*args, **kwargs)

    return run


def renewals_are_failing() -> bool:
    """Whether `confirm_leases` would probably have to wait for the database. This never waits."""
    return any(lease.renewal_failed for lease in _held.leases)


@retry_on_disconnect
def revoke_if_abandoned(workspace: Workspace, name: str) -> bool:
    """Whether nobody holds the lock `name`. Unlike `is_held`, it keeps a late holder from renewing."""
    with transaction(workspace) as db:
        held = db.execute(_locks.select().where(_locks.c.name == name)).first()
        return held is None or (not _is_alive(held) and _revoke(db, held))


@retry_on_disconnect
def is_held(workspace: Workspace, name: str) -> bool:
    """Whether a live process holds the lock `name`, and so whether the work under it still runs."""
    with transaction(workspace) as db:
        held = db.execute(_locks.select().where(_locks.c.name == name)).first()
    return held is not None and _is_alive(held)


@retry_on_disconnect
def held_locks(workspace: Workspace) -> list[str]:
    with transaction(workspace) as db:
        return [held.name for held in db.execute(_locks.select()).all() if _is_alive(held)]


def _is_alive(held: sa.Row) -> bool:
    return held.expires > time.time() and not has_died(held.process)


def _revoke(db: sa.Connection, held: sa.Row) -> bool:
    """False if the holder has renewed it since it was read."""
    unchanged = (_locks.c.token == held.token) & (_locks.c.expires == held.expires)
    return bool(db.execute(_locks.delete().where(unchanged)).rowcount)


@retry_on_disconnect
def _acquire(workspace: Workspace, name: str, token: str, take_over: bool) -> bool:
    with suppress(sa.exc.IntegrityError), transaction(workspace) as db:
        held = db.execute(_locks.select().where(_locks.c.name == name)).first()
        if held:
            if _is_alive(held) and not take_over:
                return held.token == token  # ours already, if a commit succeeded but its reply was lost
            _revoke(db, held)
        expires = time.time() + LEASE_SECONDS
        db.execute(_locks.insert().values(name=name, token=token, process=this_process(), expires=expires))
        return True
    return False


@retry_on_disconnect
def _release(workspace: Workspace, token: str) -> None:
    with transaction(workspace) as db:
        db.execute(_locks.delete().where(_locks.c.token == token))


def _renew(lease: _Lease, released: threading.Event) -> None:
    while not released.wait(LEASE_SECONDS / 4):
        try:
            with suppress(LeaseLostError), transaction(lease.workspace) as db:  # the next write reports it
                lease.renew(db)
        except DATABASE_AWAY:
            lease.renewal_failed = True
        else:
            lease.renewal_failed = False

"""The folder that holds the jobs. Servers that share it share their jobs, and need nothing else in common.

    svs-job-ID/
        order.json     what was asked for; it never changes
        song           the upload, until the job has ended
        1/status.json  how the first attempt stands, with its stems beside it
        2/...          the attempt of a server that took the job over

Only the last attempt counts, and only its server writes there. Making its folder is the claim, which one
server alone can win. That server keeps touching the status, so the file's age shows when it has died.
"""

import os
import re
import secrets
import shutil
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel
from starlette.exceptions import HTTPException

from svs.errors import UserError
from svs.serving.songs import Options
from svs.settings.schema import ServeSettings
from svs.storage.files import read_document, write_document

FORMAT = 1
PREFIX = "svs-job-"  # only what has it is ever deleted, whatever else the folder holds
ID = re.compile(r"[0-9a-f]{32}")
ORDER = "order.json"
SONG = "song"
STATUS = "status.json"
DELETED = ".deleted"
DEBRIS_SECONDS = 600.0  # a job's folder that has had no status for this long was left by a killed server
RETRY_SECONDS = 10

State = Literal["queued", "running", "done", "failed"]


class Order(BaseModel):
    model: str
    version: int | str
    options: Options
    title: str
    warnings: list[str]
    submitted: float
    reserved_bytes: int  # for the song and its stems


class Status(BaseModel):
    state: State = "queued"
    progress: float = 0.0
    error: str | None = None
    warnings: list[str] = []
    result: str | None = None  # the name of the stems' file
    result_bytes: int = 0
    released: bool = False  # its server has stopped, and any other may take it over at once
    crashes: int = 0  # of the servers that were running it

    @property
    def has_ended(self) -> bool:
        return self.state in ("done", "failed")


@dataclass(frozen=True)
class Attempt:
    job_folder: Path
    number: int

    @property
    def folder(self) -> Path:
        return self.job_folder / str(self.number)

    @property
    def song(self) -> Path:
        return self.job_folder / SONG

    def is_current(self) -> bool:
        """False once the job has been deleted, or taken over."""
        return (self.job_folder / ORDER).exists() and not (self.job_folder / str(self.number + 1)).exists()

    def write(self, status: Status) -> None:
        write_document(self.folder / STATUS, FORMAT, status.model_dump())

    def touch(self) -> None:
        with suppress(FileNotFoundError):
            os.utime(self.folder / STATUS)

    def remove_stems(self) -> None:
        with suppress(FileNotFoundError):
            for path in self.folder.iterdir():
                if path.name != STATUS:
                    path.unlink(missing_ok=True)

    def remove_if_deleted(self) -> None:
        """A write that raced with the job's deletion has made its folder again."""
        if not (self.job_folder / ORDER).exists():
            shutil.rmtree(self.job_folder, ignore_errors=True)


@dataclass(frozen=True)
class Job:
    id: str
    order: Order
    attempt: Attempt
    status: Status
    updated: float  # when it ended, or when its server last showed that it lives

    @property
    def bytes(self) -> int:
        return self.status.result_bytes if self.status.has_ended else self.order.reserved_bytes


class JobStore:
    def __init__(self, folder: Path, settings: ServeSettings) -> None:
        self.folder = folder
        self.settings = settings
        self.max_bytes = round(settings.job_gigabytes * 1e9)
        self._admission = threading.Lock()

    def expiry(self, job: Job) -> float:
        return job.updated + self.settings.job_minutes * 60

    def find(self, job_id: str) -> Job | None:
        job = self._read(job_id) if ID.fullmatch(job_id) else None
        return job if job and time.time() < self.expiry(job) else None

    def jobs(self) -> list[Job]:
        """Those that have not expired, the oldest first."""
        jobs = filter(None, map(self.find, self._names()))
        return sorted(jobs, key=lambda job: job.order.submitted)

    def check_room(self, needed_bytes: int, besides: str | None = None) -> None:
        """Refuse one more job of this size. The job `besides` is that one, if it is stored already."""
        if needed_bytes > self.max_bytes:
            raise HTTPException(
                413,
                f"The song and its stems need {needed_bytes / 1e9:.3g} GB, and all jobs together may have "
                f"{self.settings.job_gigabytes:g}. Send a shorter song, or ask for fewer stems.",
            )
        others = [job for job in self.jobs() if job.id != besides]
        if len(others) >= self.settings.max_jobs:
            cause = f"The server holds {len(others)} jobs, which is its limit."
        elif needed_bytes + sum(job.bytes for job in others) > self.max_bytes:
            cause = "The server's space for jobs is full."
        else:
            return
        remedy = "Delete the jobs whose stems you have fetched, or try again later."
        raise HTTPException(429, f"{cause} {remedy}", {"Retry-After": str(RETRY_SECONDS)})

    def add(self, order: Order) -> Job:
        """Make room for a job, whose song is then the caller's to put in place."""
        job_id = secrets.token_hex(16)
        attempt = Attempt(self._folder_of(job_id), 1)
        with self._admission:
            try:
                attempt.job_folder.mkdir(parents=True)
                write_document(attempt.job_folder / ORDER, FORMAT, order.model_dump())
                attempt.write(Status())
                # Counted after it is stored, so two servers cannot both take the last place.
                self.check_room(order.reserved_bytes, besides=job_id)
            except BaseException:
                self.delete(job_id)
                raise
        return Job(job_id, order, attempt, Status(), time.time())

    def take_over(self, job: Job) -> Job | None:
        """The job with a new attempt, or None if another server was first."""
        number = job.attempt.number + 1
        # A server that died between its claim and its first status has left a folder without one.
        while _age(job.attempt.job_folder / str(number)) > DEBRIS_SECONDS:
            number += 1
        attempt = Attempt(job.attempt.job_folder, number)
        try:
            attempt.folder.mkdir()
        except (FileExistsError, FileNotFoundError):
            return None
        status = Status(crashes=job.status.crashes + (job.status.state == "running"))
        attempt.write(status)
        job.attempt.remove_stems()
        return Job(job.id, job.order, attempt, status, time.time())

    def delete(self, job_id: str) -> None:
        """It is gone for every server at once, however long its files take to remove."""
        deleted = self._folder_of(f"{job_id}.{secrets.token_hex(4)}{DELETED}")
        with suppress(FileNotFoundError, NotADirectoryError):
            self._folder_of(job_id).rename(deleted)
        shutil.rmtree(deleted, ignore_errors=True)

    def sweep(self) -> list[Job]:
        """Remove the expired jobs and what killed servers left, and nothing else. The rest are returned."""
        jobs = self.jobs()
        kept = {job.id for job in jobs}
        for name in self._names():
            if name.endswith(DELETED):
                shutil.rmtree(self._folder_of(name), ignore_errors=True)
            elif name not in kept and self._is_over(name):
                self.delete(name)
        return jobs

    def _is_over(self, job_id: str) -> bool:
        job = self._read(job_id)
        if job:
            return time.time() >= self.expiry(job)
        # It may be a newer release's, which gets as long as any other.
        folder = self._folder_of(job_id)
        idle = min(map(_age, [folder, *folder.glob(f"*/{STATUS}")]))
        return idle > max(DEBRIS_SECONDS, self.settings.job_minutes * 60)

    def _folder_of(self, name: str) -> Path:
        return self.folder / f"{PREFIX}{name}"

    def _names(self) -> list[str]:
        """The ids of the jobs, and the names of those that are being deleted."""
        return [path.name.removeprefix(PREFIX) for path in self.folder.glob(f"{PREFIX}*")]

    def _read(self, job_id: str) -> Job | None:
        """None for one that is being added or deleted, is damaged, or has a newer format."""
        folder = self._folder_of(job_id)
        try:
            order = Order.model_validate(read_document(folder / ORDER, "job", FORMAT))
            attempt = Attempt(folder, max(int(path.parent.name) for path in folder.glob(f"*/{STATUS}")))
            status = Status.model_validate(read_document(attempt.folder / STATUS, "job", FORMAT))
            return Job(job_id, order, attempt, status, (attempt.folder / STATUS).stat().st_mtime)
        except (UserError, ValueError, FileNotFoundError):
            return None


def _age(path: Path) -> float:
    """In seconds since it was modified. What is not there has none."""
    try:
        return time.time() - path.stat().st_mtime
    except FileNotFoundError:
        return 0.0

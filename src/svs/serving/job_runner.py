"""Running this server's jobs, and taking over those that another has left."""

import errno
import logging
import shutil
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from starlette.exceptions import HTTPException

from svs import progress
from svs.audio.read import AudioFile, open_audio
from svs.errors import UserError
from svs.separation.separator import NonFiniteOutputError
from svs.serving.job_store import Job, JobStore, Order, Status
from svs.serving.served_model import ModelSource, ServedModel
from svs.serving.slots import RequestSlots
from svs.serving.songs import UPLOAD, Options, Upload, separate_and_pack

log = logging.getLogger(__name__)

TICK_SECONDS = 2.0  # between signs of life, and between looks at the other servers' jobs
DEAD_SECONDS = 30.0  # a job whose server has given no sign for this long is taken over
REPORT_SECONDS = 0.5  # between writes of a job's progress
MAX_CRASHES = 2  # a song that brings its server down must not do so to one after another
MP3_BYTES_PER_SECOND = 40_000  # at its highest bit rate
OVERHEAD_BYTES = 2**16  # of a stem's headers and tags

# `refused` is a fault of the song, and `failed` one of the server.
Outcome = Literal["done", "refused", "failed", "cancelled", "released"]


@dataclass(frozen=True)
class _Held:
    """A job that this server is to do, with the model that it keeps loaded for it."""

    job: Job
    model: ServedModel


class _InterruptedError(Exception):
    """The job has been deleted or taken over, or the server must stop."""


class JobRunner:
    """Jobs share the requests' threads, and take one only as it comes free, so they starve no request."""

    def __init__(self, store: JobStore, slots: RequestSlots, watcher: ModelSource) -> None:
        self.store = store
        self.stored: list[Job] = []  # every server's, at the last look
        self.on_end: Callable[[Outcome, str, float], None] = lambda outcome, version, audio_seconds: None
        self._slots = slots
        self._watcher = watcher
        self._lock = threading.RLock()
        self._held: dict[str, _Held] = {}
        self._waiting: list[_Held] = []
        self._running: dict[str, Future[None]] = {}
        self._draining = False
        self._stopped = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name="jobs", daemon=True)

    def start(self) -> None:
        if self.store.settings.max_jobs:
            self._keeper.start()

    def stop(self, is_urgent: Callable[[], bool]) -> None:
        """Leave the waiting jobs to another server at once, and the running ones when the drain is over."""
        deadline = time.monotonic() + self.store.settings.drain_seconds
        with self._lock:
            self._draining = True
            running = list(self._running.values())
            with suppress(OSError):  # a job that cannot be released is taken over later
                self._dispatch()
        while time.monotonic() < deadline and not is_urgent() and wait(running, 0.1).not_done:
            pass
        self._stopped.set()
        wait(running)

    def submit(self, upload: Upload, options: Options, model: ServedModel) -> Job:
        order = Order(
            model=model.name,
            version=model.version,
            options=options,
            title=upload.title,
            warnings=upload.warnings,
            submitted=time.time(),
            reserved_bytes=_bytes_needed(upload.song, options, model),
        )
        held = _Held(self.store.add(order), model)
        with self._lock:
            self._held[held.job.id] = held  # so it is kept alive while a slow volume takes the song
        try:
            shutil.move(upload.song.path, held.job.attempt.song)
        except BaseException:
            self._drop(held)
            self.store.delete(held.job.id)
            raise
        self._queue(held)
        return held.job

    def _queue(self, held: _Held) -> None:
        with self._lock:
            self._held[held.job.id] = held
            self._waiting.append(held)
            self._dispatch()

    def _drop(self, held: _Held) -> None:
        with self._lock:
            self._held.pop(held.job.id, None)
            self._running.pop(held.job.id, None)

    def _dispatch(self) -> None:
        """Start the oldest jobs for which there is a thread. The caller has the lock."""
        self._waiting.sort(key=lambda held: held.job.order.submitted)
        for held in list(self._waiting):
            if self._draining or not held.job.attempt.is_current():
                self._waiting.remove(held)
                self._drop(held)
                self._leave(held.job)
            elif len(self._running) < self._slots.settings.workers:
                self._waiting.remove(held)
                self._running[held.job.id] = self._slots.threads.submit(self._run, held)

    def _run(self, held: _Held) -> None:
        try:
            self._attempt(held)
        except Exception:  # not even the failure could be written, so the job will be taken over
            log.exception("job failed", extra={"fields": {"job": held.job.id}})
        finally:
            with self._lock:
                self._drop(held)
                self._dispatch()

    def _attempt(self, held: _Held) -> None:
        job = held.job
        try:
            status, audio_seconds = self._separate(held)
        except Exception as error:
            if isinstance(error, _InterruptedError) or not job.attempt.is_current():
                self._leave(job)
            elif isinstance(error, UserError) and not isinstance(error, NonFiniteOutputError):
                self._fail(job, str(error), "refused")
            else:
                log.exception("job failed", extra={"fields": {"job": job.id}})
                self._fail(job, _server_fault(error), "failed")
        else:
            self._end(job, status, "done", audio_seconds)

    def _separate(self, held: _Held) -> tuple[Status, float]:
        job = held.job
        attempt = job.attempt
        reported = float("-inf")

        def report(fraction: float, detail: str) -> None:
            nonlocal reported
            if self._stopped.is_set() or not attempt.is_current():
                raise _InterruptedError
            if time.monotonic() - reported >= REPORT_SECONDS:
                reported = time.monotonic()
                # The stems are still to be encoded when the song has been read.
                shown = round(min(fraction, 0.99), 3)
                attempt.write(Status(state="running", progress=shown, crashes=job.status.crashes))

        report(0, "")
        song = open_audio(attempt.song, UPLOAD, *self._slots.limits)
        with progress.listening(report):
            packed = separate_and_pack(held.model.separator, song, job.order.options, attempt.folder)
        size = packed.path.stat().st_size
        if size > job.order.reserved_bytes:  # its header had it shorter than it is
            self.store.check_room(size, besides=job.id)
        done = Status(
            state="done", progress=1, warnings=packed.warnings, result=packed.path.name, result_bytes=size
        )
        return done, packed.seconds

    def _fail(self, job: Job, message: str, outcome: Outcome) -> None:
        job.attempt.remove_stems()
        self._end(job, Status(state="failed", error=message), outcome)

    def _end(self, job: Job, status: Status, outcome: Outcome, audio_seconds: float = 0.0) -> None:
        if not job.attempt.is_current():
            self._leave(job)
            return
        job.attempt.write(status)
        job.attempt.song.unlink(missing_ok=True)
        job.attempt.remove_if_deleted()
        self._record(job, outcome, audio_seconds, status.error)

    def _leave(self, job: Job) -> None:
        """Give up a job unfinished. Unless it has been deleted, another server goes on with it."""
        attempt = job.attempt
        attempt.remove_stems()
        if attempt.is_current():
            attempt.write(Status(released=True, crashes=job.status.crashes))
        attempt.remove_if_deleted()
        self._record(job, "released" if attempt.job_folder.exists() else "cancelled")

    def _record(
        self, job: Job, outcome: Outcome, audio_seconds: float = 0.0, error: str | None = None
    ) -> None:
        version = str(job.order.version)
        fields = {"job": job.id, "outcome": outcome, "version": version, "error": error}
        log.info("job", extra={"fields": fields})
        self.on_end(outcome, version, audio_seconds)

    def _keep(self) -> None:
        was_failing = False
        while not self._stopped.is_set():
            try:
                self._tick()
                was_failing = False
            except Exception:  # the volume may come back
                if not was_failing:
                    log.exception("job folder failed")
                was_failing = True
            self._stopped.wait(TICK_SECONDS)

    def _tick(self) -> None:
        with self._lock:
            self._dispatch()  # which lets go of the waiting jobs that have been deleted
            held = dict(self._held)
        for each in held.values():
            each.job.attempt.touch()
        self.stored = self.store.sweep()
        for job in self.stored:
            if not (job.status.has_ended or job.id in held or self._draining):
                self._take_over_if_left(job)

    def _take_over_if_left(self, job: Job) -> None:
        model = self._watcher.current
        silence = time.time() - job.updated
        if model is None or not (job.status.released or silence > DEAD_SECONDS):
            return
        has_version = (model.name, model.version) == (job.order.model, job.order.version)
        if not has_version and silence < 2 * DEAD_SECONDS:  # a server that has it goes first
            return
        taken = self.store.take_over(job)
        if taken is None:
            return
        if not has_version:
            cause = f"Its server stopped, and version {job.order.version} is no longer served."
            self._fail(taken, f"{cause} Submit the song again.", "failed")
        elif taken.status.crashes >= MAX_CRASHES:
            cause = f"{MAX_CRASHES} servers died while they separated it, perhaps for lack of memory."
            self._fail(taken, f"{cause} Tell whoever runs them.", "failed")
        elif not taken.attempt.song.exists():
            self._fail(taken, "Its server died before it had stored the song. Submit it again.", "failed")
        else:
            self._queue(_Held(taken, model))


def _bytes_needed(song: AudioFile, options: Options, model: ServedModel) -> int:
    """The song and its stems. A lossless one counts as the float WAV that it becomes if it would clip."""
    header = song.header
    seconds = header.frames / header.rate or song.max_seconds  # a file may not state its length
    per_second = MP3_BYTES_PER_SECOND if options.format == "mp3" else header.rate * header.channels * 4
    stems = len(options.selection(model.separator).names)
    if options.wants_zip:
        stems += 1  # each is there twice while it is being added
    return song.path.stat().st_size + stems * (round(seconds * per_second) + OVERHEAD_BYTES)


def _server_fault(error: Exception) -> str:
    """What the client is told. Another error's own message may hold the server's paths."""
    match error:
        case NonFiniteOutputError():
            return str(error)
        case HTTPException():
            return error.detail
        case OSError(errno=errno.ENOSPC):
            return "The server's disk is full. Submit the song again later."
    return "The server failed. Its log has the cause."

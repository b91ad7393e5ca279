"""Bounded work: a request holds one of a few slots, and a folder, until it ends."""

import asyncio
import math
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

from svs import progress
from svs.serving.served_model import ServedModel
from svs.settings.schema import ServeSettings

T = TypeVar("T")

STALL_SECONDS = 30.0  # a client that sends or reads nothing for this long loses its slot
MIN_BYTES_PER_SECOND = 10_000  # as does one whose upload falls that long behind this pace
# A small file can unpack to 32 channels at 384 kHz, so the limit on duration holds in full only up to this.
SAMPLES_PER_SECOND = 2 * 192_000


class RequestSlots:
    """`workers` requests compute at once and `queue` more wait. Only the event loop may admit them."""

    def __init__(self, settings: ServeSettings) -> None:
        self.settings = settings
        self.taken = 0
        self.threads = ThreadPoolExecutor(settings.workers, "separate")
        self._work_seconds = 1.0  # a running mean

    @property
    def limits(self) -> tuple[float, float]:
        """The most seconds, and the most samples over all channels."""
        seconds = self.settings.max_seconds
        return seconds, seconds * SAMPLES_PER_SECOND

    @contextmanager
    def admit(self, request: Request, champion: ServedModel) -> Iterator["Slot"]:
        settings = self.settings
        if self.taken >= settings.workers + settings.queue:
            wait = max(1, math.ceil(self._work_seconds / settings.workers))
            raise HTTPException(429, f"The queue is full. Try again in {wait} s.", {"Retry-After": str(wait)})
        self.taken += 1
        try:
            with TemporaryDirectory(prefix="svs-request-") as folder:
                yield Slot(request, champion, Path(folder), self)
        finally:
            self.taken -= 1

    async def run(self, work: Callable[[], T], request: Request) -> T:
        """Queue and run `work`. If the client disconnects, it stops at its next progress report."""
        abandoned = threading.Event()

        def stop_if_abandoned(fraction: float, detail: str) -> None:
            if abandoned.is_set():
                raise ClientDisconnect

        def timed() -> T:
            started = time.monotonic()
            with progress.listening(stop_if_abandoned):
                result = work()
            self._work_seconds += (time.monotonic() - started - self._work_seconds) / 4
            return result

        future = self.threads.submit(timed)
        result = asyncio.wrap_future(future)
        disconnect = asyncio.create_task(_wait_for_disconnect(request))
        try:
            either: list[asyncio.Future[Any]] = [result, disconnect]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if result.done():
                return result.result()
            raise ClientDisconnect
        finally:
            disconnect.cancel()
            abandoned.set()
            if not future.cancel():  # it has begun, and needs its folder until it ends
                await asyncio.gather(result, return_exceptions=True)


@dataclass(frozen=True)
class Slot:
    request: Request
    champion: ServedModel
    folder: Path
    slots: RequestSlots

    @property
    def limits(self) -> tuple[float, float]:
        return self.slots.limits

    def body(self) -> AsyncIterator[bytes]:
        return limited_body(self.request, self.slots.settings.max_megabytes)

    async def run(self, work: Callable[[], T]) -> T:
        return await self.slots.run(work, self.request)


async def limited_body(request: Request, megabytes: float) -> AsyncIterator[bytes]:
    """The request's bytes as they arrive, up to the limit."""
    headers = request.headers
    too_large = HTTPException(413, f"The request is over {megabytes:g} MB. Send a shorter or packed file.")
    if int(headers.get("content-length", 0)) > megabytes * 1e6:
        raise too_large
    if headers.get("content-encoding", "identity") != "identity":
        raise HTTPException(415, "The request is compressed. Send it without a Content-Encoding.")
    pieces = request.stream()
    size = 0
    started = time.monotonic()
    while True:
        behind = max(0.0, time.monotonic() - started - size / MIN_BYTES_PER_SECOND)
        try:
            async with asyncio.timeout(STALL_SECONDS - behind):
                piece = await anext(pieces, None)
        except TimeoutError:
            raise HTTPException(408, "The upload has stalled. Send it again.") from None
        if piece is None:
            return
        size = size + len(piece)
        if size > megabytes * 1e6:
            raise too_large
        yield piece


async def _wait_for_disconnect(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass

"""Request middleware: pins each request to one version, times and logs it, and closes it cleanly."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from starlette.datastructures import MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from svs.serving import slots
from svs.serving.monitoring import Metrics, log_request
from svs.serving.served_model import ModelSource

log = logging.getLogger(__name__)

HUNG_UP = 499  # nginx's status for a client that left, for logs and metrics only
LINGER_SECONDS = 2.0


@dataclass(frozen=True)
class RequestMiddleware:
    """ASGI middleware."""

    app: ASGIApp
    watcher: ModelSource
    metrics: Metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        champion = self.watcher.current
        started = time.monotonic()
        version = str(champion.version) if champion else "none"
        scope["state"] = {"champion": champion, "version": version, "audio_seconds": 0.0}
        exchange = _Exchange(receive, send, scope["state"])
        try:
            await self.app(scope, exchange.receive, exchange.send)
        except asyncio.CancelledError:  # the time for draining is over
            if not exchange.replying:
                stopping = JSONResponse({"error": "The server is stopping. Send the request again."}, 503)
                await stopping(scope, exchange.receive, exchange.send)
            return
        except _StalledError:
            return
        except Exception:  # the client has had its 500
            log.exception("request failed")
        finally:
            seconds = time.monotonic() - started
            route = getattr(scope.get("endpoint"), "__name__", "other")
            audio_seconds = scope["state"]["audio_seconds"]
            self.metrics.record(route, exchange.status, exchange.version, seconds, audio_seconds)
            log_request(scope["method"], scope["path"], exchange.status, exchange.version, seconds)
        await exchange.finish()


class _StalledError(Exception):
    """The client has stopped reading its reply."""


class _Exchange:
    def __init__(self, receive: Receive, send: Send, state: dict[str, Any]) -> None:
        self._receive = receive
        self._send = send
        self._state = state
        self.status = HUNG_UP
        self.replying = False
        self._more_to_read = True
        self._held_open = False

    @property
    def version(self) -> str:
        """The champion's, unless the route has put its job's in that place."""
        return self._state["version"]

    async def receive(self) -> Message:
        message = await self._receive()
        self._more_to_read = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
            self.replying = True
            headers = MutableHeaders(scope=message)
            headers["X-Model-Version"] = self.version
            headers["X-Content-Type-Options"] = "nosniff"
        elif self.status >= 400 and self._more_to_read:
            message = {**message, "more_body": True}
            self._held_open = True
        try:
            async with asyncio.timeout(slots.STALL_SECONDS):
                await self._send(message)
        except TimeoutError:
            self.status = HUNG_UP
            raise _StalledError from None

    async def finish(self) -> None:
        """Drain a rejected upload briefly: closing early resets the connection and loses the reply."""
        if not self._held_open:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(LINGER_SECONDS):
                while self._more_to_read:
                    await self.receive()
        await self._send({"type": "http.response.body"})

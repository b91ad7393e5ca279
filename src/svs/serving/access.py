"""Access control for the servers: `SVS_TOKEN` if it is set, or else local clients only."""

import base64
import hmac
import ipaddress
import os
import re
import socket
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from svs.errors import UserError


@dataclass(frozen=True)
class Access:
    token: str | None = None
    local_only: bool = True

    @classmethod
    def for_host(cls, host: str, unprotected: bool = False) -> Self:
        """The rules for listening on `host`. Beyond loopback that requires a token, or `unprotected`."""
        token = os.environ.get("SVS_TOKEN")
        if token is not None and not re.fullmatch(r"[!-~]+", token := token.strip()):
            raise UserError("SVS_TOKEN is empty, or is not ASCII without spaces. Set another, or unset it.")
        if not (token or unprotected or is_loopback(host)):
            raise UserError(
                f"Listening on {host!r} would let anyone on the network in. Set SVS_TOKEN, "
                "or give --allow-unauthenticated if something else guards the port."
            )
        return cls(token, local_only=not (token or unprotected))

    def refusal(self, method: str, headers: Headers) -> JSONResponse | None:
        if self.token and not hmac.compare_digest(_credential(headers), self.token.encode()):
            # A browser cannot send a bearer token, but it can ask its user for a password.
            scheme = 'Basic realm="svs"' if "text/html" in headers.get("accept", "") else "Bearer"
            message = (
                "The token is missing or wrong. Send `Authorization: Bearer` with the server's SVS_TOKEN."
            )
            return JSONResponse({"error": message}, 401, {"WWW-Authenticate": scheme})
        # Web pages can reach loopback too: under a name of their own that points here, or by posting a form.
        host = headers.get("host", "localhost")
        if self.local_only and not is_loopback(re.sub(r":\d+$", "", host).strip("[]")):
            return JSONResponse({"error": "This server answers only to localhost. Use that name."}, 403)
        if method not in ("GET", "HEAD") and headers.get("origin", host).rpartition("//")[2] != host:
            return JSONResponse({"error": "Pages of other sites may not post to this server."}, 403)
        return None


@dataclass(frozen=True)
class AccessMiddleware:
    """ASGI middleware that checks every request against `access`, except those to `open_paths`."""

    app: ASGIApp
    access: Access
    open_paths: Collection[str] = ()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        guarded = scope["type"] != "lifespan" and scope["path"] not in self.open_paths
        refusal = self.access.refusal(scope.get("method", ""), Headers(scope=scope)) if guarded else None
        await (refusal or self.app)(scope, receive, send)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def listen(host: str, port: int) -> tuple[socket.socket, str]:
    """A listening socket and its URL. Port 0 takes any free one."""
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise UserError(
            f"Cannot listen on {host}:{port}: {cause}. Choose another --port or --host."
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener, f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


def _credential(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").encode("latin-1").partition(b" ")
    if scheme.lower() != b"basic":
        return value.strip() if scheme.lower() == b"bearer" else b""
    try:
        return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""

"""Access control for the servers: `SVS_TOKEN` if it is set, or else local clients only.

`SVS_CLIENT_TOKEN` opens only what starts no run and promotes nothing.
"""

import base64
import hmac
import ipaddress
import os
import re
import socket
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Self

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from svs.errors import UserError

WRONG_TOKEN = "The token is missing or wrong. Send `Authorization: Bearer` with the server's token."
ONLY_SEPARATES = "This token is for clients that only separate. The dashboard needs SVS_TOKEN."


@dataclass(frozen=True)
class Access:
    token: str | None = None
    local_only: bool = True
    client_token: str | None = None

    @classmethod
    def for_host(cls, host: str, unprotected: bool = False, for_clients: bool = False) -> Self:
        """The rules for listening on `host`. Beyond loopback that requires a token, or `unprotected`.

        For a server whose every route is `for_clients`, their token alone will do.
        """
        token = _configured_token("SVS_TOKEN")
        client_token = _configured_token("SVS_CLIENT_TOKEN")
        if token and token == client_token:
            raise UserError("SVS_CLIENT_TOKEN equals SVS_TOKEN, so clients could start runs. Set another.")
        if for_clients:
            token = token or client_token
        if not (token or unprotected or is_loopback(host)):
            raise UserError(
                f"Listening on {host!r} would let anyone on the network in. Set SVS_TOKEN, "
                "or give --allow-unauthenticated if something else guards the port."
            )
        return cls(token, not (token or unprotected), client_token)

    def refusal(self, method: str, headers: Headers, for_clients: bool = False) -> JSONResponse | None:
        is_client = _presents(headers, self.client_token)
        if self.token and not (_presents(headers, self.token) or (is_client and for_clients)):
            # A browser cannot send a bearer token, but it can ask its user for a password.
            scheme = 'Basic realm="svs"' if "text/html" in headers.get("accept", "") else "Bearer"
            message = ONLY_SEPARATES if is_client else WRONG_TOKEN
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
    is_for_clients: Callable[[str], bool] = lambda path: False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None
        if scope["type"] != "lifespan" and scope["path"] not in self.open_paths:
            for_clients = self.is_for_clients(scope["path"])
            refusal = self.access.refusal(scope.get("method", ""), Headers(scope=scope), for_clients)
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


def _configured_token(variable: str) -> str | None:
    if variable not in os.environ:
        return None
    token = os.environ[variable].strip()
    if not re.fullmatch(r"[!-~]+", token):
        raise UserError(f"{variable} is empty, or is not ASCII without spaces. Set another, or unset it.")
    return token


def _presents(headers: Headers, token: str | None) -> bool:
    return token is not None and hmac.compare_digest(_credential(headers), token.encode())


def _credential(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").encode("latin-1").partition(b" ")
    if scheme.lower() != b"basic":
        return value.strip() if scheme.lower() == b"bearer" else b""
    try:
        return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""

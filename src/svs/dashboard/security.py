"""What the dashboard adds to the server's guard: allowed hosts, a token in forms, and a content policy."""

import base64
import hashlib
import hmac
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Self
from urllib.parse import parse_qsl

from fastapi import Depends, HTTPException, Request
from starlette.datastructures import FormData, Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from svs.serving.access import Access, AccessMiddleware, is_loopback
from svs.serving.slots import limited_body

FORM_MEGABYTES = 0.1
POLICY = "Content-Security-Policy"

# Plotly adds an empty <style>, and fills it through the object model.
_EMPTY_STYLE_HASH = base64.b64encode(hashlib.sha256().digest()).decode()
_BASE_POLICY = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'"
REPORT_POLICY = (
    f"{_BASE_POLICY}; form-action 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'"
)
HEADERS = {
    POLICY: f"{_BASE_POLICY}; form-action 'self'; script-src 'self'; "
    f"style-src 'self' 'sha256-{_EMPTY_STYLE_HASH}'; img-src 'self'; media-src 'self'; connect-src 'self'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class SecurityPolicy:
    access: Access = field(default_factory=Access)
    hosts: frozenset[str] = frozenset()  # besides loopback's names
    form_token: str = field(default_factory=secrets.token_urlsafe)  # only our own pages hold it

    @classmethod
    def of(cls, host: str, allowed: Sequence[str], unprotected: bool = False) -> Self:
        """Any non-loopback host name requires a token, whether it is the bind address or a proxy's."""
        public_host = next((name for name in (host, *allowed) if not is_loopback(name)), host)
        return cls(Access.for_host(public_host, unprotected), frozenset(map(_without_port, (host, *allowed))))

    def wrap(self, app: ASGIApp) -> ASGIApp:
        guarded = AccessMiddleware(app, self.access, is_for_clients=lambda path: path == "/metrics")

        async def middleware(scope: Scope, receive: Receive, send: Send) -> None:
            async def send_with_headers(message: Message) -> None:
                if message["type"] == "http.response.start":
                    for name, value in HEADERS.items():
                        MutableHeaders(scope=message).setdefault(name, value)
                await send(message)

            host = _without_port(Headers(scope=scope).get("host", ""))
            forbidden = PlainTextResponse(
                "The dashboard does not answer to this name. See --allow-host.", 403
            )
            known = is_loopback(host) or host in self.hosts
            await (guarded if known else forbidden)(scope, receive, send_with_headers)

        return middleware


def _without_port(host: str) -> str:
    return re.sub(r"^(\[.*]|[^:]*):\d+$", r"\1", host).strip("[]").lower()


async def form_fields(request: Request) -> FormData:
    """The posted fields, after the form token check. Every route depends on this, so none skips it."""
    if request.method in ("GET", "HEAD"):
        return FormData()
    fields = FormData()
    if request.headers.get("content-type", "").startswith("application/x-www-form-urlencoded"):
        body = b"".join([piece async for piece in limited_body(request, FORM_MEGABYTES)])
        fields = FormData([*parse_qsl(body.decode(errors="replace"), keep_blank_values=True)])
    given = request.headers.get("x-form-token") or str(fields.get("token", ""))
    if not hmac.compare_digest(given.encode(), request.app.state.form_token.encode()):
        raise HTTPException(403, "The form is out of date, so nothing was changed. Go back and reload it.")
    return fields


def is_sent_by_script(request: Request) -> bool:
    """Then the page stays where it is, with all that was typed into it."""
    return "x-form-token" in request.headers


FormFields = Annotated[FormData, Depends(form_fields)]

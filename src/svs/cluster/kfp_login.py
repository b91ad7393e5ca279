"""A `kfp.Client` with the credentials from the environment. They are used only for its requests."""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from svs.errors import UserError

CREDENTIALS = "SVS_KFP_TOKEN, SVS_KFP_TOKEN_FILE, SVS_KFP_COOKIE or SVS_KFP_IAP_CLIENT_ID"
PROJECTED_TOKEN = Path("/var/run/secrets/kubeflow/pipelines/token")
AUDIENCE = "pipelines.kubeflow.org"
DEX_COOKIE = "oauth2_proxy_kubeflow"
PATIENCE = (5, 30)  # seconds to connect, and to answer


def log_in(host: str) -> Any:
    import kfp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        # Every call names its namespace. Given none here, the client would wait on a health check.
        client = kfp.Client(host, namespace="svs", ssl_ca_cert=_file("SVS_KFP_CA_FILE"), **_credentials())
    transport = api_client(client)
    transport.request = partial(_request, transport.request)
    return client


def api_client(client: Any) -> Any:
    """From a private attribute of `kfp.Client`, which has no timeout and leaves out some of the API."""
    return client._run_api.api_client


def _request(send: Callable[..., Any], *given: Any, **named: Any) -> Any:
    """Without this, kfp.Client never times out, and parses a login page as an empty list."""
    from kfp_server_api import ApiException

    reply = send(*given, **named | {"_request_timeout": PATIENCE})
    if "json" not in reply.getheader("Content-Type", ""):
        unauthorized = ApiException(status=401)
        unauthorized.body = b""
        raise unauthorized
    return reply


def _credentials() -> dict[str, Any]:
    from kfp.client import ServiceAccountTokenVolumeCredentials

    token = _header("SVS_KFP_TOKEN")
    if token:
        return {"existing_token": token.removeprefix("Bearer ")}
    cookie = _header("SVS_KFP_COOKIE")
    if cookie:
        named = re.match(r"[\w.-]+=[^=|]", cookie)  # a bare value can have "=" too, as base64's padding
        return {"cookies": cookie if named else f"{DEX_COOKIE}={cookie}"}
    client_id = os.environ.get("SVS_KFP_IAP_CLIENT_ID")
    if client_id:
        return {"existing_token": _iap_token(client_id)}
    path = _file("SVS_KFP_TOKEN_FILE") or _file("KF_PIPELINES_SA_TOKEN_PATH")
    if path or PROJECTED_TOKEN.is_file():
        return {"credentials": ServiceAccountTokenVolumeCredentials(path or str(PROJECTED_TOKEN))}
    return {}


def _iap_token(client_id: str) -> str:
    """The current Google service account's token. On failure, kfp.Client would continue without one."""
    from google.auth.exceptions import GoogleAuthError
    from kfp.client import auth

    with suppress(GoogleAuthError):
        token = auth.get_auth_token(client_id, None, None)[0]
        if token:
            return token
    raise UserError(
        "Google gave no IAP token for SVS_KFP_IAP_CLIENT_ID. Set GOOGLE_APPLICATION_CREDENTIALS to a "
        "service account's key, or SVS_KFP_TOKEN to an identity token."
    )


def _header(variable: str) -> str:
    """The HTTP library would echo an invalid value in its error, so it is rejected here."""
    value = os.environ.get(variable, "").strip()
    if not (value.isascii() and value.isprintable()):
        raise UserError(f"{variable} holds a line break or a character that no credential has. Set it again.")
    return value


def _file(variable: str) -> str | None:
    path = os.environ.get(variable) or None
    if path and not Path(path).is_file():
        raise UserError(f"{variable} names {path}, which is not a file. Correct it, or unset it.")
    return path

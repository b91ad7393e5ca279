"""Addresses: of our own pages, and in the services' interfaces, where those are configured."""

import os
from urllib.parse import quote, urlencode, urlsplit

from svs.workspace import Workspace


def url(*parts: object, **query: object) -> str:
    path = "/" + "/".join(quote(str(part), safe="") for part in parts)
    given = urlencode({key: value for key, value in query.items() if value is not None})
    return f"{path}?{given}" if given else path


def _base(address: str | None) -> str | None:
    """An HTTP URL with its credentials removed."""
    parts = urlsplit(address or "")
    if parts.scheme not in ("http", "https"):
        return None
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")


def mlflow(workspace: Workspace, *parts: object) -> str | None:
    base = _base(os.environ.get("SVS_MLFLOW_UI_URL") or workspace.tracking_uri)
    path = "/".join(quote(str(part), safe="") for part in parts)
    return f"{base}/#/{path}" if base and all(parts) else None


def optuna_dashboard(study_id: int | None) -> str | None:
    base = _base(os.environ.get("SVS_OPTUNA_UI_URL"))
    return f"{base}/dashboard/studies/{study_id}" if base and study_id is not None else None


def kfp(run_url: str | None) -> str | None:
    return _base(run_url)

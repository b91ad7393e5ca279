"""Data versions in the bucket. `data/` is DVC's remote, and `data/versions/` says what is there whole.

A version's label is written after its files, so a push that was cut short is seen by nobody.
"""

import json
from typing import Any

from svs.data.corpus import Split
from svs.data.store import Store
from svs.errors import UserError
from svs.settings import Strict
from svs.storage.files import check_format
from svs.workspace import Workspace

FORMAT = 1


class Label(Strict):
    """What a machine with another database needs beside the files."""

    source: str
    created: str
    warnings: list[str]
    carved: dict[str, Split]  # so that the songs keep their splits there too


def address(workspace: Workspace) -> str:
    if not workspace.bucket:
        raise UserError("No bucket is named. Set SVS_BUCKET to gs://BUCKET or gs://BUCKET/PREFIX.")
    return f"{workspace.bucket}/data"


def versions(workspace: Workspace) -> list[str]:
    """Those in the bucket, if there is one."""
    if not workspace.bucket:
        return []
    from svs.storage import gcs

    return [file.name.removesuffix(".json") for file in gcs.list_files(f"{address(workspace)}/versions")]


def has(workspace: Workspace, version: str) -> bool:
    if not workspace.bucket:
        return False
    from svs.storage import gcs

    return gcs.exists(_label_uri(workspace, version))


def push(workspace: Workspace, version: str, label: Label) -> int:
    """Upload what the bucket lacks of a version in the store. Gives the number of files sent."""
    from svs.storage import gcs

    versions(workspace)  # a wrong bucket or account is explained here, as it would not be by DVC
    store = Store(workspace)
    with store.disk_locked():
        sent = store.push(version, address(workspace))
    gcs.write_bytes(_label_uri(workspace, version), json.dumps({"format": FORMAT, **dict(label)}).encode())
    return sent


def read_label(workspace: Workspace, version: str) -> Label:
    from svs.storage import gcs

    uri = _label_uri(workspace, version)
    try:
        body: dict[str, Any] = json.loads(gcs.read_bytes(uri))
        check_format(body.pop("format"), FORMAT, uri)
        return Label.model_validate(body)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{uri} is damaged. Run `svs data push {version}` where it was prepared.") from error


def _label_uri(workspace: Workspace, version: str) -> str:
    return f"{address(workspace)}/versions/{version}.json"

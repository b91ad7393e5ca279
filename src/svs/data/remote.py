"""Data versions in the bucket. `data/` is DVC's remote, and `data/versions/` says what is there whole.

A version's label is written after its files, so a push that was cut short is seen by nobody.
"""

import base64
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


def push(workspace: Workspace, version: str, label: Label) -> None:
    """Upload what the bucket lacks of a version in the store, or holds with other bytes."""
    from svs.storage import gcs

    store, url = Store(workspace), address(workspace)
    with store.disk_locked():
        hashes = store.hashes(version)
        if wanting := _wanting(url, hashes):
            # DVC trusts any file that is there, and takes the list of files as proof of them all.
            for name in [name for name in (hashes[0], *wanting) if wanting.get(name, True)]:
                gcs.delete(f"{url}/files/md5/{name[:2]}/{name[2:]}")
            store.push(version, url)
            if _wanting(url, hashes):
                raise UserError(f"{store.root} has lost files of {version}. Prepare its source again.")
    gcs.write_bytes(_label_uri(workspace, version), json.dumps({"format": FORMAT, **dict(label)}).encode())


def _wanting(url: str, hashes: list[str]) -> dict[str, bool]:
    """Those that the remote lacks (False) or holds with other bytes (True)."""
    from svs.storage import gcs

    sound = {}
    for file in gcs.list_files(f"{url}/files/md5"):
        name = file.name.replace("/", "")
        sound[name] = not file.md5 or base64.b64decode(file.md5).hex() == name.removesuffix(".dir")
    return {name: name in sound for name in hashes if not sound.get(name)}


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

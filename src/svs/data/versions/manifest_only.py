"""A data version's list of songs, for a process that reads no audio."""

import json
import tempfile
from pathlib import Path

from svs.data.corpus import MANIFEST, Corpus
from svs.data.versions import remote
from svs.data.versions.index import find_version, open_version
from svs.data.versions.store import Store
from svs.workspace import Workspace


def open_manifest(workspace: Workspace, version: str) -> Corpus:
    """Like `open_version`, but it pulls no song from the bucket, so the corpus may have no audio to read."""
    full = find_version(workspace, version)
    if full is None or Store(workspace).pointer(full).exists() or not remote.has(workspace, full):
        return open_version(workspace, version)
    from svs.storage import gcs

    def stored(md5: str) -> str:
        return f"{remote.address(workspace)}/files/md5/{md5[:2]}/{md5[2:]}"

    files = {entry["relpath"]: entry["md5"] for entry in json.loads(gcs.read_bytes(stored(f"{full}.dir")))}
    with tempfile.TemporaryDirectory() as folder:
        gcs.download(stored(files[MANIFEST]), Path(folder, MANIFEST))
        return Corpus.open(Path(folder), full)

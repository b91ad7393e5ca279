"""The hash of each file's bytes, cached until the file is modified."""

import hashlib
import time
from pathlib import PurePosixPath

import sqlalchemy as sa

from svs.data.ingest.sources.tree import FileStamp, Tree
from svs.storage.database import metadata, transaction
from svs.workspace import Workspace

# File times are coarse: a second write this soon after the first may leave them as they were.
SETTLED_SECONDS = 2.0

_files = sa.Table(
    "source_files",
    metadata,
    sa.Column("address", sa.Text, primary_key=True),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("sha256", sa.Text, nullable=False),
)


class FileHashes:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._new: dict[str, dict[str, str]] = {}
        with transaction(workspace) as db:
            self._known = {(row.address, row.state): row.sha256 for row in db.execute(_files.select())}

    def of(self, tree: Tree, file: PurePosixPath, stamp: FileStamp) -> str:
        known = self._known.get((stamp.address, stamp.state))
        if known:
            return known
        settled = time.time() - stamp.written > SETTLED_SECONDS
        digest = hashlib.sha256()
        with tree.open(file) as stream:
            while block := stream.read(2**20):
                digest.update(block)
        if settled:
            self._new[stamp.address] = {
                "address": stamp.address,
                "state": stamp.state,
                "sha256": digest.hexdigest(),
            }
        return digest.hexdigest()

    def save(self) -> None:
        rows = list(self._new.values())
        if rows:
            with transaction(self._workspace) as db:
                db.execute(_files.delete().where(_files.c.address == sa.bindparam("address")), rows)
                db.execute(_files.insert(), rows)

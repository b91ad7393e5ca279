"""What each song of a source in a bucket decoded to. It is in the database, so a fresh pod knows it too."""

from dataclasses import asdict, dataclass

import sqlalchemy as sa

from svs.storage.database import metadata, transaction
from svs.storage.locks import fenced_transaction
from svs.workspace import Workspace

_decoded = sa.Table(
    "decoded_songs",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("recording", sa.Text, nullable=False),
    sa.Column("file", sa.Text, nullable=False),
    sa.Column("md5", sa.Text, nullable=False),
)


@dataclass(frozen=True)
class DecodedSongRow:
    key: str  # a fingerprint of the source's files, and of how they were read
    recording: str  # as JSON
    file: str  # its path in a corpus
    md5: str  # of that file, which is its name in DVC's remote


def read_rows(workspace: Workspace) -> dict[str, DecodedSongRow]:
    with transaction(workspace) as db:
        return {row.key: DecodedSongRow(**row._mapping) for row in db.execute(_decoded.select())}


def save_rows(workspace: Workspace, songs: list[DecodedSongRow]) -> None:
    """The caller holds the store's lock."""
    rows = list({song.key: asdict(song) for song in songs}.values())
    if rows:
        with fenced_transaction(workspace) as db:
            db.execute(_decoded.delete().where(_decoded.c.key == sa.bindparam("key")), rows)
            db.execute(_decoded.insert(), rows)

"""The groups of a data version's training and test songs.

A manifest records only those of the validation songs, and to add the others would change every version. So
they are kept in the database, as the source gave them when it was last prepared.
"""

from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from svs.data.corpus import Song
from svs.storage.database import metadata, transaction
from svs.storage.locks import fenced_transaction
from svs.workspace import Workspace

_groups = sa.Table(
    "song_groups",
    metadata,
    sa.Column("version", sa.Text, primary_key=True),
    sa.Column("by_song", sa.JSON, nullable=False),
)


def save_groups(workspace: Workspace, version: str, groups: Mapping[str, str]) -> None:
    """`groups` are by `<split>/<song>`. The caller holds the store's lock."""
    with fenced_transaction(workspace) as db:
        forget_groups(db, version)
        db.execute(_groups.insert().values(version=version, by_song=dict(groups)))


def forget_groups(db: sa.Connection, version: str) -> None:
    db.execute(_groups.delete().where(_groups.c.version == version))


def groups_of(workspace: Workspace, version: str, songs: Sequence[Song]) -> list[str]:
    """Each song's group. In a version that was prepared with another database, only the names tell."""
    with transaction(workspace) as db:
        saved = db.scalar(sa.select(_groups.c.by_song).where(_groups.c.version == version)) or {}
    return [saved.get(f"{song.split}/{song.name}", song.group_name) for song in songs]

"""Which songs of `train` are held out, when a source has no validation split of its own."""

import hashlib
from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from svs.data import musdb18
from svs.data.corpus import Split
from svs.storage.database import metadata, transaction
from svs.storage.locks import fenced_transaction
from svs.workspace import Workspace

VALID_SHARE = 0.15
MIN_VALID_SONGS = 3

_assigned_splits = sa.Table(
    "carved_songs",
    metadata,
    sa.Column("sound", sa.Text, primary_key=True),
    sa.Column("split", sa.Text, nullable=False),
)


def assign_validation_split(
    songs: Sequence[tuple[str, str]], remembered: Mapping[str, Split]
) -> dict[str, Split]:
    """The split of each mix digest (`sound`), for songs given as `(name, sound)`.

    The split is chosen by a hash of the name, so a re-exported song keeps it. It is stored by mix
    digest, so a renamed song keeps it too.
    """
    standard = musdb18.validation_tracks()
    held_out = {sound for name, sound in songs if name in standard}
    if len(held_out) >= len(standard):  # all of MUSDB18: results stay comparable with published ones
        return {sound: "valid" if sound in held_out else "train" for _, sound in songs}

    hashes = {sound: _name_hash(name) for name, sound in sorted(songs, reverse=True)}
    splits = {sound: remembered[sound] for sound in hashes if sound in remembered}
    new = sorted(hashes.keys() - splits.keys(), key=lambda sound: (hashes[sound], sound))
    if not held_out:
        so_far = list(splits.values()).count("valid")
        below_share = sum(hashes[sound] < VALID_SHARE for sound in new)
        wanted = max(below_share, min(MIN_VALID_SONGS, len(hashes) // 2) - so_far)
        available = len(new) if "train" in splits.values() else len(new) - 1  # one must be left to train on
        held_out = set(new[: min(wanted, available)])
    return splits | {sound: "valid" if sound in held_out else "train" for sound in new}


def _name_hash(name: str) -> float:
    """A number from 0 to 1 that depends on the name alone."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) / 2**64


def load_assignments(workspace: Workspace) -> dict[str, Split]:
    with transaction(workspace) as db:
        return {row.sound: row.split for row in db.execute(_assigned_splits.select())}


def save_assignments(workspace: Workspace, splits: Mapping[str, Split]) -> None:
    """The caller holds the store's lock."""
    known = load_assignments(workspace)
    if rows := [{"sound": sound, "split": split} for sound, split in splits.items() if sound not in known]:
        with fenced_transaction(workspace) as db:
            db.execute(_assigned_splits.insert(), rows)

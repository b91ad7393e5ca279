"""Which songs of `train` are held out, when a source has no validation split of its own."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from svs.data import musdb18
from svs.data.corpus import Split
from svs.storage.database import metadata, transaction
from svs.storage.locks import fenced_transaction
from svs.workspace import Workspace

VALID_SHARE = 0.15
MIN_VALID_GROUPS = 3

_assigned_splits = sa.Table(
    "carved_songs",
    metadata,
    sa.Column("sound", sa.Text, primary_key=True),
    sa.Column("split", sa.Text, nullable=False),
)


def assign_validation_split(
    songs: Sequence[tuple[str, str]], remembered: Mapping[str, Split], groups: Mapping[str, str] | None = None
) -> dict[str, Split]:
    """The split of each mix digest, for songs given as `(name, mix digest)` and their `groups` by name.

    The split is chosen by a hash of the group, so a re-exported song keeps it. It is stored by mix digest,
    so a renamed song keeps it too. A song that `groups` lacks is a group of its own.
    """
    standard = musdb18.validation_tracks()
    published = {mix for name, mix in songs if name in standard}
    if len(published) >= len(standard):  # all of MUSDB18: results stay comparable with published ones
        return {mix: "valid" if mix in published else "train" for _, mix in songs}

    group_of = {mix: (groups or {}).get(name, name) for name, mix in sorted(songs, reverse=True)}
    members = defaultdict(list)
    for mix, group in group_of.items():
        members[group].append(mix)
    if len(members) == 1 and groups:  # one group cannot fill two splits
        return assign_validation_split(songs, remembered)

    settled: dict[str, Split] = {}
    for group, mixes in members.items():
        known = {remembered[mix] for mix in mixes if mix in remembered}
        if known:
            settled[group] = "train" if "train" in known else "valid"
    has_published = {group_of[mix] for mix in published}
    new = sorted(
        members.keys() - settled.keys(), key=lambda group: (group not in has_published, name_hash(group))
    )
    wanted = max(
        len(has_published - settled.keys()),
        sum(name_hash(group) < VALID_SHARE for group in new),
        _min_valid_groups(len(members)) - list(settled.values()).count("valid"),
    )
    available = len(new) if "train" in settled.values() else len(new) - 1  # one must be left to train on
    small = [group for group in new if len(members[group]) <= len(group_of) / 2]
    settled |= dict.fromkeys(small[: min(wanted, available)], "valid")
    return {mix: remembered.get(mix) or settled.get(group, "train") for mix, group in group_of.items()}


def too_few_held_out_warnings(songs: int, held_out: int, groups: int) -> list[str]:
    """Songs stay where they were once put, even if that leaves the validation split too small."""
    if songs and not held_out:
        return [
            "No song is left to validate on, so this data can be scored but not trained on. Add new songs."
        ]
    if held_out == 1 and _min_valid_groups(groups) > 1:
        return [
            f"Only 1 of {songs} songs is in valid, and the gate needs two. The others stay in train, where "
            "they were put earlier. Add new songs, or move some to a valid folder."
        ]
    return []


def _min_valid_groups(groups: int) -> int:
    return min(MIN_VALID_GROUPS, groups // 2)


def name_hash(name: str) -> float:
    """A number from 0 to 1 that depends on the name alone."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) / 2**64


def load_assignments(workspace: Workspace) -> dict[str, Split]:
    with transaction(workspace) as db:
        return {row.sound: row.split for row in db.execute(_assigned_splits.select())}


def save_assignments(workspace: Workspace, splits: Mapping[str, Split]) -> None:
    """The caller holds the store's lock."""
    known = load_assignments(workspace)
    rows = [{"sound": sound, "split": split} for sound, split in splits.items() if sound not in known]
    if rows:
        with fenced_transaction(workspace) as db:
            db.execute(_assigned_splits.insert(), rows)

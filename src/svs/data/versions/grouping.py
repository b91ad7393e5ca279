"""What a data version records of its groups: those of the validation songs, and which are the gate's."""

from collections import defaultdict
from collections.abc import Sequence

from svs.data.corpus import SPLITS, Manifest, Song, Split
from svs.data.versions.index import known_version
from svs.data.versions.splits import name_hash
from svs.errors import UserError
from svs.workspace import Workspace

# With fewer groups than these, the gate would lose more power than it gains by having songs of its own.
MIN_GATE_GROUPS = 14
MIN_SELECTION_GROUPS = 6
MAX_NAMED = 5


def record_groups(
    workspace: Workspace, manifest: Manifest, groups: Sequence[str], gate_groups: int | None
) -> Manifest:
    """`manifest` with the `groups` of its songs and with the gate's songs marked.

    Only what differs from the defaults is written, since any change to a manifest makes another version.
    """
    valid = {index: song for index, song in enumerate(manifest.songs) if song.split == "valid"}
    given = {groups[index] for index in valid}
    from_names = {song.group_name for song in valid.values()}
    both = {(groups[index], song.group_name) for index, song in valid.items()}
    if not len(given) == len(from_names) == len(both):  # the names alone would group them otherwise
        valid = {index: song.model_copy(update={"group": groups[index]}) for index, song in valid.items()}
    elif gate_groups is None and known_version(workspace, manifest):
        return manifest  # its studies and checkpoints were scored on all of its validation songs
    if not (valid and any(song.split == "train" for song in manifest.songs)):
        gate_groups = 0  # nothing can be trained on this data, so all of its songs are free for the gate
    kept = _gate_groups({song.group_name for song in valid.values()}, gate_groups)
    valid = {i: song.model_copy(update={"gate_only": song.group_name in kept}) for i, song in valid.items()}
    songs = [valid.get(index, song) for index, song in enumerate(manifest.songs)]
    return manifest.model_copy(update={"songs": songs})


def _gate_groups(groups: set[str], wanted: int | None) -> set[str]:
    if wanted is None:
        available = len(groups) - max(MIN_SELECTION_GROUPS, len(groups) // 3)
        wanted = available if available >= MIN_GATE_GROUPS else 0
    elif wanted and not 2 <= wanted < len(groups):
        raise UserError(
            f"data.gate_groups is {wanted}, and the validation songs are in {len(groups)} group(s). The gate "
            "needs at least two, and the training one more. Change the setting, or add songs to valid."
        )
    return set(sorted(groups, key=name_hash)[:wanted])


def divided_groups_warnings(songs: Sequence[Song], groups: Sequence[str]) -> list[str]:
    """Songs are never moved out of a split, so a group that is already in two can only be reported."""
    splits: dict[str, set[Split]] = defaultdict(set)
    for song, group in zip(songs, groups, strict=True):
        splits[group].add(song.split)
    # Two splits may each have a song called "01".
    shared = {group for song, group in zip(songs, groups, strict=True) if group != song.name}
    divided = [
        f"{group} ({', '.join(split for split in SPLITS if split in splits[group])})"
        for group in sorted(shared)
        if len(splits[group]) > 1
    ]
    if not divided:
        return []
    more = f" and {len(divided) - MAX_NAMED} more" if len(divided) > MAX_NAMED else ""
    return [
        f"These groups have songs in several splits, which flatters the scores: "
        f"{', '.join(divided[:MAX_NAMED])}{more}. Keep each in one of the folders train, valid and test."
    ]

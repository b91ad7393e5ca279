"""What changed from one data version to another."""

from collections.abc import Callable, Hashable

from svs.data.corpus import Song
from svs.data.versions.index import open_version
from svs.settings import StrictModel
from svs.workspace import Workspace


class Change(StrictModel):
    before: Song
    after: Song
    what: list[str]  # any of "audio", "name" and "split"


class Changes(StrictModel):
    added: list[Song]
    removed: list[Song]
    changed: list[Change]
    unchanged: int


_ASPECTS = {"audio": "digest", "name": "name", "split": "split"}
# Songs are matched by the most reliable key first.
_MATCH_KEYS: list[Callable[[Song], Hashable]] = [
    lambda song: song.digest,
    lambda song: (song.name, song.split),
    lambda song: song.name,
]


def changes_between(workspace: Workspace, before: str, after: str) -> Changes:
    """A song is the same one if its audio is, or else if its name is."""
    old, new = (dict(enumerate(open_version(workspace, version).songs())) for version in (before, after))
    pairs = []
    for match_key in _MATCH_KEYS:
        unmatched = {match_key(song): index for index, song in old.items()}
        for index, song in list(new.items()):
            match = unmatched.pop(match_key(song), None)
            if match is not None:
                pairs.append((old.pop(match), new.pop(index)))
    changed = [
        Change(before=was, after=now, what=what)
        for was, now in pairs
        if (what := [aspect for aspect, key in _ASPECTS.items() if getattr(was, key) != getattr(now, key)])
    ]
    return Changes(
        added=list(new.values()),
        removed=list(old.values()),
        changed=changed,
        unchanged=len(pairs) - len(changed),
    )

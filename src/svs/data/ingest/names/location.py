"""Reading a song's split and title from the folders that lead to it."""

from dataclasses import dataclass
from itertools import takewhile
from pathlib import PurePosixPath

from svs.data.corpus import Split
from svs.data.ingest.names.parse import normalize_text
from svs.data.ingest.names.vocabulary import PLAIN_FOLDERS, SPLIT_WORDS


@dataclass(frozen=True)
class SongLocation:
    """Where a song is: its split, and the folders that lead to it, ending in its title."""

    split: Split | None
    path: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""

    @property
    def parent(self) -> "SongLocation":
        return SongLocation(self.split, self.path[:-1])

    def below(self, title: str) -> "SongLocation":
        return SongLocation(self.split, (*self.path, title)) if title else self


def location_of(folder: PurePosixPath) -> SongLocation:
    """The first folder that is named like a split is one. A later one is a song called "Test"."""
    path = [part for part in folder.parts if normalize_text(part) not in PLAIN_FOLDERS]
    for index, part in enumerate(path):
        split = SPLIT_WORDS.get(normalize_text(part))
        if split:
            return SongLocation(split, (*path[:index], *path[index + 1 :]))
    return SongLocation(None, tuple(path))


def common_prefix(paths: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The folders that all `paths` begin with."""
    levels = takewhile(lambda level: len(set(level)) == 1, zip(*paths, strict=False))
    return tuple(level[0] for level in levels)

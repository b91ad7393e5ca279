"""What a layout finds: which files make up each song, and which files are left out."""

from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import PurePosixPath

from svs.data.corpus import Split
from svs.data.ingest.layouts.names import folded
from svs.data.ingest.layouts.vocabulary import PLAIN_FOLDERS, SPLIT_WORDS


@dataclass(frozen=True)
class Part:
    """Audio that belongs to one stem: a whole file, one channel of it, or one stream of a stem file."""

    stem: str
    file: PurePosixPath
    channel: int | None = None
    stream: int | None = None


@dataclass(frozen=True)
class Place:
    """Where a song is: its split, and the folders that lead to it, ending in its title."""

    split: Split | None
    path: tuple[str, ...]

    def below(self, title: str) -> "Place":
        return Place(self.split, (*self.path, title)) if title else self


def place_of(folder: PurePosixPath) -> Place:
    """The first folder that is named like a split is one. A later one is a song called "Test"."""
    path = [part for part in folder.parts if folded(part) not in PLAIN_FOLDERS]
    for index, part in enumerate(path):
        if split := SPLIT_WORDS.get(folded(part)):
            return Place(split, (*path[:index], *path[index + 1 :]))
    return Place(None, tuple(path))


def shared_start(paths: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The folders that all `paths` begin with."""
    levels = takewhile(lambda level: len(set(level)) == 1, zip(*paths, strict=False))
    return tuple(level[0] for level in levels)


@dataclass
class Track:
    place: Place
    parts: list[Part]
    name: str = ""  # given once all are found, since it must differ from the others


@dataclass
class Found:
    tracks: list[Track] = field(default_factory=list)
    left_out: dict[PurePosixPath, str] = field(default_factory=dict)  # each file with the reason
    warnings: list[str] = field(default_factory=list)
    guessed: dict[PurePosixPath, str] = field(default_factory=dict)  # files with an unknown stem name

    def leave_out(self, files: list[PurePosixPath], reason: str) -> None:
        self.left_out.update(dict.fromkeys(files, reason))

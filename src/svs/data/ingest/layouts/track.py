"""What a layout finds: which files make up each song, what the song is called, and what is left out."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Literal

from svs.audio.read import printable
from svs.data.ingest.names.location import SongLocation, common_prefix
from svs.data.ingest.names.parse import ANY, ParsedName, normalize_text
from svs.data.ingest.names.vocabulary import PLAIN_FOLDERS, SPLIT_WORDS

Files = list[PurePosixPath]

NO_STEM = "its name tells no stem"
NAME_BYTES = 200  # a name becomes a file's, with a suffix


@dataclass(frozen=True)
class Voice:
    """Whether a file of the vocals is the lead or backing vocals."""

    stem: str
    reason: str = "it could be the lead or backing vocals"
    is_guess: bool = False


@dataclass(frozen=True)
class StemSource:
    """Audio that belongs to one stem: a whole file, one channel of it, or one stream of a stem file."""

    stem: str
    file: PurePosixPath
    channel: int | None = None
    stream: int | None = None
    side: Literal["left", "right"] | None = None  # of a stereo stem that is stored as two mono files
    reason: str = field(default="", compare=False)  # why it got its stem, in a few words for the user
    alternative: str | None = field(default=None, compare=False)  # another stem that its name could mean
    label: str = field(default="", compare=False)  # what a manifest or a data set's metadata calls it
    voice: Voice | None = field(default=None, compare=False)  # only where the vocals are divided
    is_unnamed: bool = field(default=False, compare=False)  # neither a known name nor the user's names it


@dataclass
class Track:
    place: SongLocation
    parts: list[StemSource]
    group: str | None = None  # what it shares with other tracks, such as its singer or album
    name: str = ""  # given once all are found, since it must differ from the others
    left_out: list[StemSource] = field(default_factory=list)  # its mixture should not hold these


@dataclass
class FoundTracks:
    tracks: list[Track] = field(default_factory=list)
    left_out: dict[PurePosixPath, str] = field(default_factory=dict)  # each file with the reason
    warnings: list[str] = field(default_factory=list)
    guessed: dict[PurePosixPath, str] = field(default_factory=dict)  # files with an unknown stem name

    def part(self, file: PurePosixPath, reading: ParsedName) -> StemSource:
        """`file` as its name was read. A name that is not known is noted for a warning."""
        if not reading.known:
            self.guessed[file] = reading.stem
        part = StemSource(reading.stem, file, reason=reading.reason, alternative=reading.alternative)
        return replace(part, is_unnamed=not reading.known or reading.word == ANY)

    def leave_out(self, files: list[PurePosixPath], reason: str) -> None:
        self.left_out.update(dict.fromkeys(files, reason))


def name_tracks(tracks: list[Track], source_name: str) -> None:
    """A song is named by its title, with the folders above it if another in its split has the same."""
    splits = defaultdict(list)
    for track in tracks:
        splits[track.place.split or "train"].append(track)
    for members in splits.values():
        paths = [track.place.path or (_own_folder(track) or source_name,) for track in members]
        titles = Counter(normalize_text(path[-1]) for path in paths)
        top = len(common_prefix([path[:-1] for path in paths]))
        taken = set()
        for track, path in zip(members, paths, strict=True):
            name = as_file_name(path[-1] if titles[normalize_text(path[-1])] == 1 else " - ".join(path[top:]))
            track.name = name
            copy = 1
            while normalize_text(track.name) in taken:
                copy += 1
                track.name = f"{name} ({copy})"
            taken.add(normalize_text(track.name))


def _own_folder(track: Track) -> str | None:
    """A song may be called "Audio" or "Test", which are otherwise ignored as folder names."""
    folders = reversed(track.parts[0].file.parent.parts)
    return next((name for name in folders if normalize_text(name) in {*PLAIN_FOLDERS, *SPLIT_WORDS}), None)


def as_file_name(title: str) -> str:
    """Estimates and scores are written under a song's name, so it is one safe part of a path."""
    text = unicodedata.normalize("NFC", printable(title))
    text = re.sub(r"[/\\\x00-\x1f\x7f]", "_", text).encode()[:NAME_BYTES].decode(errors="ignore")
    return text if text.strip(". ") else "untitled"

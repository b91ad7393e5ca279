"""Naming the songs."""

import re
import unicodedata
from collections import Counter, defaultdict

from svs.audio.read import printable
from svs.data.ingest.layouts.names import folded
from svs.data.ingest.layouts.track import Track, shared_start
from svs.data.ingest.layouts.vocabulary import PLAIN_FOLDERS, SPLIT_WORDS

NAME_BYTES = 200  # a name becomes a file's, with a suffix


def name_tracks(tracks: list[Track], source_name: str) -> None:
    """A song is named by its title, with the folders above it if another in its split has the same."""
    splits = defaultdict(list)
    for track in tracks:
        splits[track.place.split or "train"].append(track)
    for members in splits.values():
        paths = [track.place.path or (_own_folder(track) or source_name,) for track in members]
        titles = Counter(folded(path[-1]) for path in paths)
        top = len(shared_start([path[:-1] for path in paths]))
        taken = set()
        for track, path in zip(members, paths, strict=True):
            name = _as_file_name(path[-1] if titles[folded(path[-1])] == 1 else " - ".join(path[top:]))
            track.name, copy = name, 1
            while folded(track.name) in taken:
                copy += 1
                track.name = f"{name} ({copy})"
            taken.add(folded(track.name))


def _own_folder(track: Track) -> str | None:
    """A song may be called "Audio" or "Test", which are otherwise ignored as folder names."""
    folders = reversed(track.parts[0].file.parent.parts)
    return next((name for name in folders if folded(name) in {*PLAIN_FOLDERS, *SPLIT_WORDS}), None)


def _as_file_name(title: str) -> str:
    """Estimates and scores are written under a song's name, so it is one safe part of a path."""
    text = unicodedata.normalize("NFC", printable(title))
    text = re.sub(r"[/\\\x00-\x1f\x7f]", "_", text).encode()[:NAME_BYTES].decode(errors="ignore")
    return text if text.strip(". ") else "untitled"

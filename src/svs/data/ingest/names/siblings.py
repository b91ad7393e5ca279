"""Reading the file names of one song together: a word that they all have tells none of them apart."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Self, TypeVar

from svs.data.ingest.names.parse import (
    INSTRUMENTS,
    ParsedName,
    describes_part,
    read_name,
    read_voice,
    trimmed,
    words,
)
from svs.data.ingest.names.titles import title_key, without_track_number
from svs.data.ingest.names.vocabulary import (
    IGNORE,
    ROLE_WORDS,
    SIDES,
    STEM_WORDS,
    VOCAL_TERMS,
    VOICE_PARTS,
    WEAK_WORDS,
    Side,
)
from svs.data.stems import ACCOMPANIMENT, MIXTURE, VOCALS

Key = TypeVar("Key")

TITLE_ONLY = "it is named like the song"
SHARED = 0.8  # of a song's files have a word that counts as shared: a reference track or two may lack it


def stereo_pairs(files: Iterable[PurePosixPath]) -> dict[PurePosixPath, tuple[str, Side]]:
    """Files whose names differ only in L and R, each with its name without that, and its side."""
    candidates: dict[tuple[object, ...], dict[PurePosixPath, tuple[str, Side]]] = defaultdict(dict)
    for file in files:
        marks = [found for found in words(file.stem) if _is_side(file.stem, *found)]
        if marks:
            word, start, end = marks[-1]
            label = re.sub(r"\(\)|\[\]", "", file.stem[:start] + file.stem[end:]).strip(" _-.")
            key = (file.parent, title_key(without_track_number(label)), file.suffix.lower())
            candidates[key][file] = (label, SIDES[word])
    pairs: dict[PurePosixPath, tuple[str, Side]] = {}
    for members in candidates.values():
        sides = [side for _, side in members.values()]
        if sides.count("left") == sides.count("right"):
            pairs |= members
    return pairs


def _is_side(label: str, word: str, start: int, end: int) -> bool:
    """`Piano Left` and `Rhodes.left` are sides, but `Turn Left` is a title."""
    if word not in SIDES:
        return False
    previous = "".join(found[0] for found in words(label[:start])[-1:])
    is_suffix = not words(label[end:]) and label[start - 1 : start] != " "
    return len(word) == 1 or is_suffix or previous in STEM_WORDS or describes_part(previous)


@dataclass(frozen=True)
class TrackName:
    """What is left of a file's name without its song's title, and what that means."""

    text: str
    reading: ParsedName

    @classmethod
    def of(cls, text: str) -> Self:
        """A word for a voice anywhere in it makes it vocals: `Choir - Bass` is a singer."""
        if not words(text):
            return cls(text, ParsedName(MIXTURE, reason=TITLE_ONLY))
        reading = read_name(text)
        voice = read_voice(text)
        is_track = not reading.known or reading.stem in INSTRUMENTS or reading.word in WEAK_WORDS
        if voice and is_track:
            reading = replace(voice, alternative=reading.stem if reading.known else voice.alternative)
        return cls(text, reading)


def read_together(labels: Mapping[Key, str]) -> dict[Key, TrackName]:
    names = {key: TrackName.of(label) for key, label in labels.items()}
    names |= _without_shared_words(names)
    # The tracks may share more than they do with the mix: `Snow_Stem_HH`, `Snow_Stem_VOX` and `Snow_Mix`.
    tracks = {key: name for key, name in names.items() if name.reading.stem not in (MIXTURE, IGNORE)}
    has_mixture = any(name.reading.stem == MIXTURE for name in names.values())
    shortened = _without_shared_words(tracks) if len(tracks) < len(names) else {}
    return names | {key: name for key, name in shortened.items() if name.text or not has_mixture}


def is_title_of(title: str, rests: Iterable[ParsedName]) -> bool:
    """Whether `title` can be a song's. In `Vox Tom` and `Vox Bass` it is the stem, and the rests are not."""
    reading = read_name(title)
    if reading.word in VOCAL_TERMS:
        rests = (rest for rest in rests if rest.word not in WEAK_WORDS)
    elif not reading.known or reading.title_follows or reading.stem not in INSTRUMENTS:
        return True
    sure = (rest for rest in rests if rest.word not in ROLE_WORDS and rest.word not in VOICE_PARTS)
    return any(rest.stem in (VOCALS, ACCOMPANIMENT) for rest in sure)


def _without_shared_words(names: Mapping[Key, TrackName]) -> dict[Key, TrackName]:
    """The names that change. One that loses all its words is the mixture's."""
    texts = {key: without_track_number(name.text) for key, name in names.items()}
    counts = Counter(word for text in texts.values() for word in {word: None for word, _, _ in words(text)})
    shared = [word for word, count in counts.items() if count >= max(SHARED * len(texts), 2)]
    rests = {key: _without_words(text, shared) for key, text in texts.items()}
    changed = {key: TrackName.of(rest) for key, rest in rests.items() if rest != trimmed(texts[key])}
    changed = {
        key: name
        for key, name in changed.items()
        if name.reading.known or not describes_part(name.text)  # `Rhodes 1` and `Rhodes DI` stay Rhodes
    }
    if not any(name.text for name in changed.values()):
        return {}
    title = " ".join(shared)
    if not read_name(title).known:  # then it has misled no known name, and may hold a negation
        stems = {key: names[key].reading.stem for key in changed if names[key].reading.known}
        return {key: name for key, name in changed.items() if stems.get(key) in (None, name.reading.stem)}
    known = [name.reading for name in changed.values() if name.reading.known]
    tells_stems = len({reading.stem for reading in known}) > 1 or any(r.word in VOCAL_TERMS for r in known)
    return changed if tells_stems and is_title_of(title, known) else {}


def _without_words(text: str, unwanted: list[str]) -> str:
    """Each is removed once, so that `Bass Line - Bass` keeps its stem."""
    first = {word: (start, end) for word, start, end in reversed(words(text)) if word in unwanted}
    for start, end in sorted(first.values(), reverse=True):
        text = f"{text[:start]} {text[end:]}"
    return trimmed(text) if words(text) else ""

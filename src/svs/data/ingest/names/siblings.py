"""Reading the file names of one folder together: what they share changes what they mean."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePosixPath

from svs.data.ingest.names.location import common_prefix
from svs.data.ingest.names.parse import (
    INSTRUMENTS,
    OWN_NAME,
    ParsedName,
    StemNames,
    describes_part,
    normalize_text,
    read_voice,
    words,
)
from svs.data.ingest.names.vocabulary import SIDES, STEM_WORDS, WEAK_WORDS, Side
from svs.data.stems import ACCOMPANIMENT, MIXTURE, VOCALS

Labels = dict[PurePosixPath, str]  # the part of each file's name that is still to be read
Readings = dict[PurePosixPath, ParsedName]

TITLE_ONLY = "it is named like the song"

_SEPARATORS = " _-."
# As in "01 Rain", "1-02. Rain", "A1 Rain" and "Band - Album - 03 Rain".
_TRACK_NUMBER = re.compile(r"(?:^|(?<= - ))(?:[A-D]|\d{1,2}[-.])?\d{1,3}[ ._)-]+(?=[^ ._()-])")


def title_key(title: str) -> str:
    """The same for `My_Song` and `my song`."""
    return normalize_text(re.sub(r"[_()\[\]]", " ", title))


def without_track_number(title: str) -> str:
    return _TRACK_NUMBER.sub("", title, count=1)


def stereo_pairs(files: Iterable[PurePosixPath]) -> dict[PurePosixPath, tuple[str, Side]]:
    """Files whose names differ only in L and R, each with its name without that, and its side."""
    candidates: dict[tuple[PurePosixPath, str, str], dict[PurePosixPath, tuple[str, Side]]] = defaultdict(
        dict
    )
    for file in files:
        marks = [found for found in words(file.stem) if _is_side(file.stem, *found)]
        if marks:
            word, start, end = marks[-1]
            label = re.sub(r"\(\)|\[\]", "", file.stem[:start] + file.stem[end:]).strip(_SEPARATORS)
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


def read_folder(labels: Labels, song: str, names: StemNames) -> Readings:
    """Read the files of a folder that is called `song`."""
    own = {file: reading for file in labels if (reading := names.read_own(file.stem, file.suffix))}
    labels = {file: unicodedata.normalize("NFC", label) for file, label in labels.items() if file not in own}
    labels = _without_shared_ending(labels, names)
    titles = [_shared_title(labels, names)]
    if not names.alone(song):
        titles.insert(0, song)
    readings = {file: _read_below(titles, label, names) for file, label in labels.items()}
    return own | _with_voices(labels, readings, titles)


def _read_below(titles: list[str], label: str, names: StemNames) -> ParsedName:
    """The song's title may be "Bass Line": it is stripped from the name before a stem is looked for."""
    title, rest = _split_title(titles, label)
    if not title:
        return names.read(label)
    if not rest:
        return ParsedName(MIXTURE, reason=TITLE_ONLY)
    reading = names.read(rest)
    return replace(reading, title=f"{title} {reading.title}".strip(), title_follows=False)


def _split_title(titles: list[str], label: str) -> tuple[str, str]:
    for title in filter(None, titles):
        start = label[: len(title)]
        rest = label[len(title) :]
        if normalize_text(start) == normalize_text(title) and rest[:1] in _SEPARATORS:
            return title, rest.lstrip(_SEPARATORS)
    return "", label


def _word_tuples(labels: Iterable[str], step: int = 1) -> list[tuple[str, ...]]:
    return [tuple(word for word, _, _ in words(label))[::step] for label in labels]


def _shared_title(labels: Labels, names: StemNames) -> str:
    """What all names begin with, if it would be taken for a voice, as in `Bono Vox - Drums`."""
    count = len(common_prefix(_word_tuples(labels.values())))
    if not count:
        return ""
    first = next(iter(labels.values()))
    title = first[: words(first)[count - 1][2]]
    if not read_voice(title):
        return ""
    stems = {names.alone(label[len(title) :]) for label in labels.values()} - {None}
    is_title = VOCALS in stems or not names.alone(title)  # `Vocals Tom` and `Vocals Bass` are two singers
    return title if is_title and len(stems) > 1 else ""


def _without_shared_ending(labels: Labels, names: StemNames) -> Labels:
    """`Bass_Backing_Track` beside `Drums_Backing_Track` is the bass: shared words name no stem."""
    by_last_word: dict[tuple[str, ...], Labels] = defaultdict(dict)
    for (file, label), backwards in zip(labels.items(), _word_tuples(labels.values(), -1), strict=True):
        by_last_word[backwards[:1]][file] = label
    shortened = dict(labels)
    for group in by_last_word.values():
        shared = common_prefix(_word_tuples(group.values(), -1))
        if len(group) < 2 or not shared or not (ending := names.read(" ".join(reversed(shared)))).known:
            continue
        # Tracks that end in "Guitar" are guitars, unless all of the song's do.
        is_version = ending.is_bare and ending.stem in (ACCOMPANIMENT, MIXTURE) and ending.word in STEM_WORDS
        if not is_version and len(group) < len(labels):
            continue
        rests = {
            file: label[: words(label)[-len(shared)][1]].rstrip(" _-.([") for file, label in group.items()
        }
        read = [reading for reading in map(names.read, rests.values()) if reading.known]
        stems = {reading.stem for reading in read if reading.is_bare or not reading.title_follows}
        others = {names.read(label).title for file, label in labels.items() if file not in group}
        if not others.isdisjoint(rests.values()):
            continue  # `Piano Man (Instrumental)` beside `Piano Man (Vocals)`
        names_parts = VOCALS in stems or ending.stem in (ACCOMPANIMENT, MIXTURE)
        if names_parts and len(stems) > 1 and 2 * len(read) > len(group):
            shortened |= {file: rest for file, rest in rests.items() if rest}
    return shortened


def _with_voices(labels: Labels, readings: Readings, titles: list[str]) -> Readings:
    """A word for a voice anywhere in a name makes it vocals, unless the word is part of a song's title.

    `My Voice - Drums` is drums beside `My Voice - Vocals`, but `Choir - Bass` beside `Kick` is a singer.
    """

    def key(title: str) -> str:
        return title_key(without_track_number(title))

    voiced = Counter(key(r.title) for r in readings.values() if r.stem != VOCALS and read_voice(r.title))
    voiced.update(key(r.title) for r in readings.values() if _is_whole_band(r) and key(r.title) in voiced)
    readings = {file: _with_whole_title(labels[file], r, voiced) for file, r in readings.items()}
    songs = {key(r.title) for r in readings.values() if r.stem == VOCALS or _is_whole_band(r)}
    songs |= {key(labels[file]) for file, reading in readings.items() if not reading.is_bare}

    def reread(label: str, reading: ParsedName) -> ParsedName:
        if reading.stem == VOCALS or reading.reason == OWN_NAME or _is_whole_band(reading):
            return reading
        title, rest = _split_title(titles, label)
        if not title and key(reading.title) in songs:
            rest = rest.replace(reading.title, "", 1)
        voice = read_voice(rest)
        if not voice:
            return reading
        title = reading.title if title or rest != label else voice.title
        return replace(voice, title=title, alternative=reading.stem if reading.known else voice.alternative)

    return {file: reread(labels[file], reading) for file, reading in readings.items()}


def _is_whole_band(reading: ParsedName) -> bool:
    """Whether the name clearly says that the file is no single instrument or singer."""
    return reading.known and reading.stem not in (VOCALS, *INSTRUMENTS) and reading.word not in WEAK_WORDS


def _with_whole_title(label: str, reading: ParsedName, titles: Counter[str]) -> ParsedName:
    """Beside `My Voice_drums`, the title of `My Voice_vocals` is "My Voice" and not "My"."""
    needed = 2 if reading.is_bare else 1  # `Choir Bass` alone does not make `Choir Vox` a song's
    if reading.stem == VOCALS and titles:
        for _, _, end in words(label):
            if titles[title_key(without_track_number(label[:end]))] >= needed and read_voice(label[end:]):
                return replace(reading, title=label[:end])
    return reading

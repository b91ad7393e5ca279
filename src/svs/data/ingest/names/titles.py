"""The titles that a file's name may begin with. Which of them is a song's is for its neighbours to show."""

import re
from dataclasses import dataclass

from svs.data.ingest.names.parse import SEGMENTS, describes_part, normalize_text, read_name, trimmed, words
from svs.data.ingest.names.vocabulary import NEGATIONS, PART_WORDS, QUALIFIERS

# As in "01 Rain", "1-02. Rain", "A1 Rain" and "Band - Album - 03 Rain".
_TRACK_NUMBER = re.compile(r"(?:^|(?<= - ))(?:[A-D]|\d{1,2}[-.])?\d{1,3}[ ._)-]+(?=[^ ._()-])")
_OPEN_BRACKET = re.compile(r"[(\[][^)\]]*$")


@dataclass(frozen=True)
class Title:
    text: str
    rest: str  # of the name
    follows: bool = False  # as in `Vocals - Anna`, where it is less likely to be a song's


def title_key(title: str) -> str:
    """The same for `My_Song` and `my song`."""
    return normalize_text(re.sub(r"[_()\[\]]", " ", title))


def without_track_number(title: str) -> str:
    return _TRACK_NUMBER.sub("", title, count=1)


def is_part_name(title: str) -> bool:
    """Whether it is like `Mic A` or `Verse 2`. `Track 2` and `s02` may be songs."""
    return describes_part(title) and any(word in PART_WORDS for word, _, _ in words(title))


def possible_titles(label: str, folder: str) -> dict[str, Title]:
    """By their keys. `02 Rain - Vox` may be of "02", "02 Rain" or "Rain", or be the mix of "Rain - Vox"."""
    titles = []
    reading = read_name(label)
    if reading.title_follows:
        rest = label.rpartition(reading.title)[0] or label
        titles += [Title(text, rest, True) for text in (without_track_number(reading.title), reading.title)]
    for text in (without_track_number(label), label):
        starts = [start for _, start, _ in words(text)[1:]]
        for (word, _, end), next_start in zip(words(text), [*starts, len(text)], strict=False):
            title = trimmed(text[:next_start])
            ends_segment = next_start == len(text) or SEGMENTS.search(text[end:next_start])
            is_sure = ends_segment or title_key(title) == title_key(folder)
            belongs_to_stem = word in QUALIFIERS or word in NEGATIONS  # as in `Rain Lead Vox`
            if (is_sure or not belongs_to_stem) and not _OPEN_BRACKET.search(title):
                titles.append(Title(title, text.partition(title)[2]))
    return {title_key(title.text): title for title in titles}

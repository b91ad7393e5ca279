"""Telling a song's lead from its backing vocals, once it is known which files are the song's vocals."""

import re
from collections import Counter
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import and_

from svs.data.ingest.layouts.track import StemSource, Track, Voice
from svs.data.ingest.names.parse import OWN_NAME, StemNames, describes_part, is_filler, normalize_text, words
from svs.data.ingest.names.vocabulary import (
    LIKELY_BACKING,
    ROLE_WORDS,
    STEM_WORDS,
    VOCAL_TERMS,
    VOICE_PARTS,
    WEAK_WORDS,
)
from svs.data.stems import ACCOMPANIMENT, BACKING, LEAD, MIXTURE, VOCALS

_STEMS = STEM_WORDS | VOICE_PARTS
_INITIAL = re.compile(r"(?<![^\W\d_])([bl])(?=vo[cx])", re.IGNORECASE)  # as in BVox and LVox


def divide_voices(track: Track, names: StemNames) -> None:
    """Give each file of the vocals its `voice`. Where no name decides, that is marked as a guess."""
    title = _title_words(track)
    voices = {part: _read(part, track, title, names) for part in track.parts if part.stem == VOCALS}
    has_lead = any(voice and voice.stem == LEAD and not voice.is_guess for voice in voices.values())
    band = [part for part in track.parts if part.stem not in (VOCALS, MIXTURE)]
    for index, part in enumerate(track.parts):
        if part.stem == VOCALS:
            is_further = has_lead and normalize_text(part.file.stem) not in VOCAL_TERMS
            voice = voices[part] or Voice(BACKING if is_further else LEAD, is_guess=True)
            track.parts[index] = replace(part, voice=voice)
        elif len(band) > 1 and _may_be_backing(part, title):
            track.parts[index] = replace(part, alternative=BACKING)


def _read(part: StemSource, track: Track, title: Counter[str], names: StemNames) -> Voice | None:
    """The user's names come first. Then the metadata, the file's name and its folders, the nearest first."""
    path = str(part.file.with_suffix(""))
    folders = [name for name in reversed(part.file.parent.parts) if name not in track.place.path]
    texts = [part.label, part.file.stem] if part.label else [part.file.stem, *folders]
    guess = None
    for text in texts:
        for candidate in (path, part.file.stem, text):
            own = names.read_own_voice(candidate, part.file.suffix)
            # The pattern `Vox` matches the end of `BackingVox`, which its user does not mean.
            if own and not ROLE_WORDS.keys() & _words(own.title.rpartition("/")[2], title):
                return Voice(own.stem, OWN_NAME)
        voice = _by_words(_words(text, title if text == part.file.stem else Counter()))
        if voice and not voice.is_guess:
            return voice
        guess = guess or voice
    return guess


def _by_words(found: list[str]) -> Voice | None:
    roles = {ROLE_WORDS[word]: word for word in found if word in ROLE_WORDS}
    if len(roles) != 1:
        return Voice(BACKING, is_guess=True) if roles or LIKELY_BACKING & set(found) else None
    stem, word = roles.popitem()
    # "Back" tells the voice in `Back Vox` and in `Back 2`, but not in `Back Home (Acapella)`.
    others = [each for each in found if each == word or not is_filler(each)]
    beside = {each for pair in pairwise(others) if word in pair for each in pair}
    is_sure = VOCALS in map(_STEMS.get, beside) or describes_part(" ".join(set(found) - {word}))
    return Voice(stem, f'"{word}" means {stem}') if is_sure else Voice(stem, is_guess=True)


def _title_words(track: Track) -> Counter[str]:
    """Those of the song's title, and those that its voices' names share with all of its other files."""
    title = Counter(_words(" ".join(track.place.path[-1:]), Counter()))
    if all(part.stem == VOCALS for part in track.parts):
        return title
    return title | reduce(and_, (Counter(_words(part.file.stem, Counter())) for part in track.parts))


def _words(text: str, title: Counter[str]) -> list[str]:
    """The words of `text`, without those of the `title`."""
    found = [word for word, _, _ in words(_INITIAL.sub(r"\1v ", text))]
    for word in (title & Counter(found)).elements():
        found.remove(word)
    return found


def _may_be_backing(part: StemSource, title: Counter[str]) -> bool:
    """`Backing` alone is read as the band."""
    found = [word for word in _words(part.label or part.file.stem, title) if not word.isdigit()]
    is_unsettled = part.stem == ACCOMPANIMENT and part.reason != OWN_NAME
    return is_unsettled and len(found) == 1 and found[0] in ROLE_WORDS.keys() & WEAK_WORDS.keys()

"""Reading a stem, and perhaps a song's title, from the name of a file, a folder or a column."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import pairwise, product

from svs.data.ingest.names.vocabulary import (
    DOUBTFUL_VOICES,
    EXPORT_WORDS,
    IGNORE,
    NEGATIONS,
    PART_WORDS,
    QUALIFIERS,
    STEM_WORDS,
    VOCAL_REMOVALS,
    VOCAL_TERMS,
    VOICE_PARTS,
    WEAK_WORDS,
    WHOLE_SONG_WORDS,
)
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCAL_PARTS, VOCALS

OWN_NAME = "data.stem_names"
ANY = "*"
INSTRUMENTS = ("drums", "bass", "guitar", "piano", OTHER)

SEGMENTS = re.compile(r"\s+[-–—]\s+|_-_|[()\[\]]")
_VOICE_WORDS = {word: stem for word, stem in STEM_WORDS.items() if stem == VOCALS}
_EDGES = " _-–—.,(["
_JOINED_VOICE = re.compile(r"(.*?)(vocals|vocal|vox)(.*)", re.IGNORECASE)
_MICROPHONE_MODEL = re.compile(r"(?<![^\W_])[A-Za-z]{1,3}[ -]?\d{2,4}[A-Za-z]?(?![^\W_])")  # SM57, U 87


@dataclass(frozen=True)
class ParsedName:
    stem: str
    title: str = ""  # what is left of the name
    known: bool = True  # if not, `stem` is made from the name itself
    reason: str = ""  # for the user
    word: str = ""  # the entry of the vocabulary that decided
    alternative: str | None = None  # another stem that the name could mean
    title_follows: bool = False  # as in `Vocals - Anna`, where it is less likely to be a song's

    @property
    def is_bare(self) -> bool:
        """Whether the name is surely a stem's, and has no title."""
        return self.known and is_filler(self.title) and self.word not in VOICE_PARTS


@dataclass(frozen=True)
class _Match:
    """A stem's name within a text."""

    stem: str
    word: str
    phrase: str  # `word` with what negates it
    before: str
    after: str

    def parsed(self, before: str, after: str = "") -> ParsedName:
        title = trimmed(before) or trimmed(after)
        return ParsedName(
            self.stem,
            title,
            reason=f'its name has "{self.phrase}"',
            word=self.word,
            alternative=self._alternative(),
            title_follows=bool(title) and not trimmed(before),
        )

    def _alternative(self) -> str | None:
        is_part = self.stem in (VOCALS, *INSTRUMENTS) and self.word not in WHOLE_SONG_WORDS
        if is_part and normalize_text(self.after) == "version":  # a "Piano Version" is a whole recording
            return MIXTURE
        return OTHER if self.stem == VOCALS and self.word in DOUBTFUL_VOICES else None


def normalize_text(text: str) -> str:
    """`text` in a form that ignores case, the kind of its spaces, and how its accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[tuple[str, int, int], ...]:
    """Each word, folded, with its start and end. `LeadVox2` and `leadvox2` are three."""
    spans: list[tuple[int, int]] = []
    for run in re.finditer(r"[^\W\d_]+|\d+", text):
        spans += pairwise(run.start() + cut for cut in sorted({0, *_cuts(run[0]), len(run[0])}))
    return tuple((normalize_text(text[start:end]), start, end) for start, end in spans)


def _cuts(letters: str) -> list[int]:
    if normalize_text(letters) in STEM_WORDS:
        return []
    cuts = [case_change.start() for case_change in re.finditer(r"(?<=[a-z])(?=[A-Z])", letters)]
    for start, end in pairwise([0, *cuts, len(letters)]):
        joined = _JOINED_VOICE.fullmatch(letters, start, end)
        if joined and all(
            len(rest) < 3 or rest.lower() in QUALIFIERS | PART_WORDS for rest in joined.group(1, 3)
        ):
            cuts += joined.span(2)
    return cuts


def is_filler(text: str) -> bool:
    """Whether `text` holds only numbers and words like "lead" and "dry"."""
    return all(map(_is_filler_word, (word for word, _, _ in words(text))))


def _is_filler_word(word: str) -> bool:
    return word.isdigit() or word in QUALIFIERS or word in EXPORT_WORDS


def describes_part(text: str) -> bool:
    """Whether `text` only tells one track of an instrument from another, as `2-MicA` and `Room U87` do."""
    rest = (word for word, _, _ in words(_MICROPHONE_MODEL.sub(" ", text)))
    return all(
        _is_filler_word(word) or word in PART_WORDS or re.fullmatch("(mic)?[a-z]", word) for word in rest
    )


@lru_cache(maxsize=4096)
def read_name(label: str) -> ParsedName:
    """By the built-in names alone."""
    label = unicodedata.normalize("NFC", label)
    return _read_removal(label) or _reconsidered(_read_last_stem(label))


class StemNames:
    """The user's own names, from `data.stem_names`, take precedence over the built-in ones."""

    def __init__(self, own: Mapping[str, list[str] | str]) -> None:
        self._own = {
            name: _canonical_stem(stem)
            for stem, names in own.items()
            for name in ([names] if isinstance(names, str) else names)
        }
        self.voices = {name: stem for name, stem in self._own.items() if stem in VOCAL_PARTS}
        self.unused = dict.fromkeys(self._own)
        self._any = self._own.pop(ANY, None)

    def read(self, label: str) -> ParsedName:
        return self.read_own(label) or read_name(label)

    def read_own(self, label: str) -> ParsedName | None:
        return self.read_named([label]) or self.read_any(read_name(label))

    def read_named(self, labels: list[str], suffix: str = "") -> ParsedName | None:
        """By any pattern but `*`. `labels` are a name, and perhaps the same without its song's title.

        Names of the lead or the backing mean vocals here. They leave `Vox` and `No Vox` as they are.
        """
        own = self._match(self._own, labels, suffix)
        usual = read_name(labels[-1])
        if not own and usual.stem == STEM_WORDS.get(usual.word):  # `kick: [kick]` also takes `Kick In`
            same = {name: stem for name, stem in self._own.items() if name.replace("?", "_") == stem}
            finer = self._match(same, [usual.word], "")
            return replace(usual, stem=finer.stem, reason=OWN_NAME) if finer else None
        if not own or own.stem not in VOCAL_PARTS:
            return own
        return usual if usual.word in _VOICE_WORDS and not usual.alternative else replace(own, stem=VOCALS)

    def read_any(self, usual: ParsedName) -> ParsedName | None:
        """`*` takes what no other pattern does, except a mixture or what is no stem, such as a click."""
        if not self._any or usual.stem in (MIXTURE, IGNORE):
            return None
        self.unused.pop(ANY, None)
        return ParsedName(VOCALS if self._any in VOCAL_PARTS else self._any, reason=OWN_NAME, word=ANY)

    def read_own_voice(self, label: str, suffix: str) -> ParsedName | None:
        """As the lead or the backing vocals. A pattern with a slash is for a path, and no other is."""
        patterns = {name: stem for name, stem in self.voices.items() if ("/" in name) == ("/" in label)}
        return self._match(patterns, [label], suffix)

    def _match(self, patterns: Mapping[str, str], labels: list[str], suffix: str) -> ParsedName | None:
        """A pattern may match the whole name, or its end from any word on. One that is the name wins."""
        whole = {normalize_text(label + end) for label in labels for end in ("", suffix)}
        ordered = sorted(patterns, key=lambda name: (normalize_text(name) not in whole, name == ANY))
        for name, label in product(ordered, labels):
            pattern = normalize_text(name).replace("[", "[[]")
            for start in (0, *(start for _, start, _ in words(label))):
                if any(fnmatchcase(normalize_text(label[start:] + end), pattern) for end in ("", suffix)):
                    self.unused.pop(name, None)
                    return ParsedName(patterns[name], trimmed(label[:start]), reason=OWN_NAME)
        return None

    def alone(self, label: str) -> str | None:
        """The stem that `label` names, if it names nothing else."""
        reading = self.read_named([label]) or read_name(label)
        return reading.stem if reading.is_bare else None


def _canonical_stem(stem: str) -> str:
    """`vox: [Anna]` means the vocals, but `synth: [Moog]` asks for a stem of that name."""
    return (
        VOCALS
        if STEM_WORDS.get(normalize_text(stem)) == VOCALS and normalize_text(stem).startswith("vo")
        else normalize_text(stem)
    )


def read_voice(text: str) -> ParsedName | None:
    """`text` read as vocals, if it has a word for them anywhere and does not negate it."""
    found = _find(text, _VOICE_WORDS)
    return found.parsed(found.before, found.after) if found and found.stem == VOCALS else None


def _read_removal(label: str) -> ParsedName | None:
    """`Vocals Removed` and `Song - Vocals (Muted)` name what is not in the file."""
    last = next(((w, start) for w, start, _ in reversed(words(label)) if not _is_filler_word(w)), None)
    if not last or last[0] not in VOCAL_REMOVALS:
        return None
    found = _find(label[: last[1]], STEM_WORDS)
    if not found or found.after or not (found.stem == VOCALS or last[0] == "removed"):  # not "Guitar Muted"
        return None
    return replace(found, stem=_without(found.stem), phrase=f"{found.word} {last[0]}").parsed(found.before)


def _read_last_stem(label: str) -> ParsedName:
    cuts = list(SEGMENTS.finditer(label))
    bounds = zip([0, *(cut.end() for cut in cuts)], [*(cut.start() for cut in cuts), len(label)], strict=True)
    segments = [(start, end) for start, end in bounds if words(label[start:end])] or [(0, len(label))]
    # A segment that is a stem's name and nothing else is the best match: "Piano Man - Vocals (Anna)".
    for start, end in reversed(segments):
        found = _find(label[start:end], STEM_WORDS)
        if not found and not label[:start].endswith(("(", "[")):  # "Vocals (Original)" is no mixture
            found = _find(label[start:end], WEAK_WORDS)
        if found and is_filler(found.before or found.after):
            return found.parsed(trimmed(label[:start]) or found.before, found.after or label[end:])
    start, end = next((s for s in reversed(segments) if not is_filler(label[slice(*s)])), segments[-1])
    found = _find(label[start:end], STEM_WORDS) or _find(label[start:end], WEAK_WORDS)
    if found:
        reading = found.parsed(label[:start] + (found.before or found.after))
        return replace(reading, title_follows=not (found.before or trimmed(label[:start])))
    # From the microphone on, a name lists equipment: "Sax A - U47 - Neve 1073".
    equipment = next((s for s, e in segments[1:] if _MICROPHONE_MODEL.search(label[s:e])), None)
    if equipment and (reading := _read_last_stem(trimmed(label[:equipment]))).known:
        return reading
    found = _find(label[end:], {"mix": MIXTURE})
    if found:  # "Rain (Mix)"
        return found.parsed(label[:end])
    found = _find(label[start:end], VOICE_PARTS)
    if found and describes_part(f"{found.before} {found.after}"):
        return found.parsed(label[:start] + found.before)
    name = "_".join(word for word, _, _ in words(label[start:end]) if not word.isdigit())
    return ParsedName(name[:60] or "unnamed", trimmed(label[:start]), False, "its name is no known stem's")


def _reconsidered(reading: ParsedName) -> ParsedName:
    """The last stem in a name does not always decide: see `Vocals Tom` and `Instrumental - Master`."""
    if not reading.known or not (first := _find(reading.title, STEM_WORDS)):
        return reading
    is_only_stem = is_filler(f"{first.before} {first.after}")
    if reading.stem == VOCALS:
        if first.stem == ACCOMPANIMENT and normalize_text(first.after) == "with":
            return replace(first.parsed(first.before), alternative=VOCALS)
        return (
            replace(reading, alternative=first.stem)
            if is_only_stem and first.stem in INSTRUMENTS
            else reading
        )
    if reading.title_follows or not is_filler(first.after):
        return reading
    is_vocals = first.stem == VOCALS and first.word in VOCAL_TERMS
    if reading.word in WEAK_WORDS or reading.word == "mixdown":  # these say which version of the stem it is
        names_stem = first.stem == ACCOMPANIMENT or (is_only_stem and reading.word == "mixdown")
        if is_vocals or (names_stem and reading.stem == MIXTURE):
            return first.parsed(first.before)
    elif is_vocals and reading.stem in INSTRUMENTS:
        return replace(first.parsed(first.before), alternative=reading.stem)
    return reading


def _find(text: str, vocabulary: Mapping[str, str]) -> _Match | None:
    """The last stem that `text` names. Words like "lead" in front of it belong to it."""
    found = words(text)
    plain = [word for word, _, _ in found]
    for last in range(len(found), 0, -1):
        for first in range(max(last - 2, 0), last):
            word = phrase = " ".join(plain[first:last])
            stem = vocabulary.get(word)
            if not stem:
                continue
            while first and (plain[first - 1] in QUALIFIERS or STEM_WORDS.get(plain[first - 1]) == stem):
                first -= 1
            previous = plain[first - 1] if first else ""
            negatable = (
                (VOCALS,) if previous == "off" else (VOCALS, *INSTRUMENTS)
            )  # `Off Kick` is off the beat
            if previous in NEGATIONS and stem in negatable:
                stem = _without(stem)
                phrase = f"{previous} {word}"
                first -= 1
            before = text[: found[first][1]]
            after = text[found[last - 1][2] :]
            return _Match(stem, word, phrase, trimmed(before), trimmed(after))
    return None


def _without(stem: str) -> str:
    """What a song is without `stem`. Without its drums it is no stem at all."""
    return ACCOMPANIMENT if stem == VOCALS else IGNORE


def trimmed(title: str) -> str:
    return title.rstrip(_EDGES).lstrip(" _-–—,)]")

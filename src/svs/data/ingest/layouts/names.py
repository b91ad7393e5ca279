"""Reading a stem, and perhaps a song's title, from the name of a file, a folder or a column."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise

from svs.data.ingest.layouts.vocabulary import IGNORE, NEGATIONS, QUALIFIERS, STEM_WORDS, WEAK_WORDS
from svs.data.stems import ACCOMPANIMENT, VOCALS

_SEGMENTS = re.compile(r"\s+[-–—]\s+|_-_|[()\[\]]")
_EDGES = " _-–—.,(["


@dataclass(frozen=True)
class ParsedName:
    stem: str
    title: str = ""  # what is left of the name
    known: bool = True  # if not, `stem` is made from the name itself


def normalize_text(text: str) -> str:
    """`text` in a form that ignores case, the kind of its spaces, and how its accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def words(text: str) -> list[tuple[str, int, int]]:
    """Each word, folded, with its start and end. `LeadVox2` is three."""
    spans: list[tuple[int, int]] = []
    for run in re.finditer(r"[^\W\d_]+|\d+", text):
        case_changes = (
            [] if normalize_text(run[0]) in STEM_WORDS else re.finditer(r"(?<=[a-z])(?=[A-Z])", run[0])
        )
        cuts = [run.start(), *(run.start() + case_change.start() for case_change in case_changes), run.end()]
        spans += pairwise(cuts)
    return [(normalize_text(text[start:end]), start, end) for start, end in spans]


def is_filler(text: str) -> bool:
    """Whether `text` holds only numbers and words like "lead" and "dry"."""
    return all(word.isdigit() or word in QUALIFIERS for word, _, _ in words(text))


class StemNames:
    """The user's own names, from `data.stem_names`, take precedence over the built-in ones."""

    def __init__(self, own: Mapping[str, list[str] | str]) -> None:
        self._own = {
            name: _canonical_stem(stem)
            for stem, names in own.items()
            for name in ([names] if isinstance(names, str) else names)
        }
        self.unused = dict.fromkeys(self._own)

    def read(self, label: str, suffix: str = "") -> ParsedName:
        label = unicodedata.normalize("NFC", label)
        if own := self.read_own(label, suffix):
            return own
        cuts = list(_SEGMENTS.finditer(label))
        bounds = zip(
            [0, *(cut.end() for cut in cuts)], [*(cut.start() for cut in cuts), len(label)], strict=True
        )
        segments = [(start, end) for start, end in bounds if words(label[start:end])] or [(0, len(label))]
        # A segment that is a stem's name and nothing else is the best match: "Piano Man - Vocals (Anna)".
        for start, end in reversed(segments):
            found = _find(label[start:end], STEM_WORDS)
            if not found and not label[:start].endswith(("(", "[")):  # "Vocals (Original)" is no mixture
                found = _find(label[start:end], WEAK_WORDS)
            if found and is_filler(found.title):
                return ParsedName(found.stem, _trimmed(label[:start]) or found.title or _trimmed(label[end:]))
        start, end = next((s for s in reversed(segments) if not is_filler(label[slice(*s)])), segments[-1])
        if found := _find(label[start:end], STEM_WORDS) or _find(label[start:end], WEAK_WORDS):
            return ParsedName(found.stem, _trimmed(label[:start] + found.title))
        name = "_".join(word for word, _, _ in words(label[start:end]) if not word.isdigit())
        return ParsedName(name[:60] or "unnamed", _trimmed(label[:start]), known=False)

    def read_own(self, label: str, suffix: str = "") -> ParsedName | None:
        """A pattern may match the whole name, or its end from any word on."""
        for name, stem in self._own.items():
            pattern = normalize_text(name).replace("[", "[[]")
            for start in (0, *(start for _, start, _ in words(label))):
                if any(fnmatchcase(normalize_text(label[start:] + end), pattern) for end in ("", suffix)):
                    self.unused.pop(name, None)
                    return ParsedName(stem, _trimmed(label[:start]))
        return None

    def alone(self, label: str) -> str | None:
        """The stem that `label` names, if it names nothing else."""
        reading = self.read(label)
        return reading.stem if reading.known and is_filler(reading.title) else None


def _canonical_stem(stem: str) -> str:
    """`vox: [Anna]` means the vocals, but `synth: [Moog]` asks for a stem of that name."""
    return (
        VOCALS
        if STEM_WORDS.get(normalize_text(stem)) == VOCALS and normalize_text(stem).startswith("vo")
        else normalize_text(stem)
    )


def _find(text: str, vocabulary: Mapping[str, str]) -> ParsedName | None:
    """The last stem that `text` names. The title is what comes before it, or else what comes after."""
    found = words(text)
    plain = [word for word, _, _ in found]
    for last in range(len(found), 0, -1):
        for first in range(max(last - 2, 0), last):
            if not (stem := vocabulary.get(" ".join(plain[first:last]))):
                continue
            while first and (plain[first - 1] in QUALIFIERS or STEM_WORDS.get(plain[first - 1]) == stem):
                first -= 1
            if (
                first
                and plain[first - 1] in NEGATIONS
                and stem in (VOCALS, "drums", "bass", "guitar", "piano", "other")
            ):
                stem, first = ACCOMPANIMENT if stem == VOCALS else IGNORE, first - 1
            return ParsedName(stem, _trimmed(text[: found[first][1]]) or _trimmed(text[found[last - 1][2] :]))
    return None


def _trimmed(title: str) -> str:
    return title.rstrip(_EDGES).lstrip(" _-–—,)]")

"""Which stems a user is given: a set that adds up to the song, with nothing counted twice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from svs.audio import Samples
from svs.data.stems import ACCOMPANIMENT, KARAOKE, LEAD, VOCAL_PARTS, VOCALS, VOICES, separated_stems
from svs.errors import UserError, suggest
from svs.models.base import Signature

OTHER = "other"
REST = "rest"


def partition(signature: Signature) -> tuple[str, ...]:
    """The stems that make up a song. The last one takes whatever the others leave."""
    named = [stem for stem in signature.stems if stem != ACCOMPANIMENT]
    if named == [VOCALS]:
        return VOCALS, ACCOMPANIMENT
    if LEAD in named and KARAOKE in named:
        named.remove(KARAOKE)
    if named == [LEAD]:
        return LEAD, KARAOKE
    if set(named) == set(VOCAL_PARTS):
        return *VOCAL_PARTS, ACCOMPANIMENT
    if signature.complete and len(named) == len(signature.stems) > 1:
        return tuple(sorted(named, key=lambda stem: (stem == OTHER, stem not in VOICES)))
    return (*(stem for stem in named or [ACCOMPANIMENT] if stem != REST), REST)


def remainder(mixture: Samples, stems: Mapping[str, Samples], taken: Sequence[str]) -> Samples:
    return mixture - sum(stems[name] for name in taken)


@dataclass(frozen=True)
class StemSelection:
    """The stems to give, by name. One that the separator does not give is the mixture minus those `taken`."""

    names: tuple[str, ...]
    taken: tuple[str, ...]

    @classmethod
    def whole(cls, signature: Signature) -> Self:
        names = partition(signature)
        return cls(names, names[:-1])

    @classmethod
    def of(cls, signature: Signature, *names: str) -> Self:
        for name in names:
            if name != REST or LEAD not in signature.stems:  # what the lead leaves may be called either
                _check(name, available_stems(signature))
        return cls(tuple(dict.fromkeys(names)), partition(signature)[:-1])

    @classmethod
    def two_stems(cls, signature: Signature, stem: str) -> Self:
        _check(stem, separated_stems(signature.stems))
        return cls((stem, f"no_{stem}"), (stem,))

    def only(self, *names: str) -> Self:
        for name in names:
            _check(name, self.names)
        return replace(self, names=tuple(dict.fromkeys(names)))

    def pick(self, mixture: Samples, stems: Mapping[str, Samples]) -> dict[str, Samples]:
        return {
            name: stems[name] if name in stems else remainder(mixture, stems, self.taken)
            for name in self.names
        }


def available_stems(signature: Signature) -> tuple[str, ...]:
    """Every stem that can be asked for by name."""
    return tuple(dict.fromkeys([*partition(signature), *separated_stems(signature.stems)]))


def _check(name: str, known: tuple[str, ...]) -> None:
    if name not in known:
        raise UserError(f"The model has no stem {name!r}. {suggest(name, known)}")

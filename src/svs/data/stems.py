"""What stems are called, and those that are derived from the others."""

from collections.abc import Iterable, Sequence

VOCALS = "vocals"
ACCOMPANIMENT = "accompaniment"
MIXTURE = "mixture"
OTHER = "other"


def with_accompaniment(stems: Sequence[str]) -> tuple[str, ...]:
    """The stems that are separated and scored: wherever there are vocals, there is an accompaniment."""
    derived = VOCALS in stems and ACCOMPANIMENT not in stems
    return (*stems, ACCOMPANIMENT) if derived else tuple(stems)


def separated_stems(stems: Sequence[str]) -> tuple[str, ...]:
    """All that a model of `stems` gives. What the accompaniment alone leaves of a song is its vocals."""
    return (VOCALS, ACCOMPANIMENT) if list(stems) == [ACCOMPANIMENT] else with_accompaniment(stems)


def primary_stem(stems: Sequence[str]) -> str:
    """The stem whose score is reported first."""
    return VOCALS if VOCALS in stems else stems[0]


def unpaired_stems(songs: Iterable[Sequence[str]]) -> list[str]:
    """The stems that are the only one of some song, if training must remix those. Each song is its stems.

    Instrumentals alone among whole songs need no partner: they teach a model that a song may have no voice.
    """
    lone = sorted({stems[0] for stems in songs if len(stems) == 1})
    return lone if VOCALS in lone or len(lone) > 1 else []


def parts_of(stem: str, stored: Sequence[str]) -> list[str]:
    """Which of a song's `stored` stems add up to `stem`. None do if the song lacks it."""
    if stem == ACCOMPANIMENT:
        return [name for name in stored if name != VOCALS]
    return [name for name in stored if name == stem]

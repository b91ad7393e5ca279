"""What stems are called, and those that are derived from the others."""

from collections.abc import Iterable, Sequence

from svs.errors import UserError

VOCALS = "vocals"
LEAD = "lead_vocals"
BACKING = "backing_vocals"
ACCOMPANIMENT = "accompaniment"  # everything but the vocals
KARAOKE = "karaoke"  # everything but the lead
MIXTURE = "mixture"
OTHER = "other"

VOCAL_PARTS = (LEAD, BACKING)  # they add up to the vocals
VOICES = (VOCALS, *VOCAL_PARTS)


def divides_vocals(stems: Iterable[str]) -> bool:
    """Whether any of `stems` needs the lead and the backing vocals apart."""
    return any(stem in (*VOCAL_PARTS, KARAOKE) for stem in stems)


def check_divided(wanted: Sequence[str], stored: Sequence[str]) -> None:
    """Refuse songs whose vocals were stored whole, if their parts are `wanted`."""
    lacking = [stem for stem in wanted if stem not in stored]
    if divides_vocals(lacking) and set(VOICES) & set(stored) == {VOCALS}:
        raise UserError(
            "This data version holds the vocals whole, so it cannot tell the lead from the backing vocals. "
            f"Give its source in its place, with --set stems=[{LEAD}]."
        )


def with_whole_vocals(stored: Sequence[str]) -> list[str]:
    """A song's `stored` stems, with the lead and the backing vocals as one."""
    if VOCALS in stored or not set(VOCAL_PARTS) & set(stored):
        return list(stored)
    return sorted({VOCALS if stem in VOCAL_PARTS else stem for stem in stored})


def with_derived(stems: Sequence[str]) -> tuple[str, ...]:
    """Estimated `stems`, and those that follow from them and the mixture."""
    derived = []
    if VOCALS in stems or set(VOCAL_PARTS) <= set(stems):
        derived += [VOCALS, ACCOMPANIMENT]
    if LEAD in stems:
        derived.append(KARAOKE)
    return tuple(dict.fromkeys([*stems, *derived]))


def reference_stems(stored: Sequence[str]) -> tuple[str, ...]:
    """All that songs of the `stored` stems can train or score. A lead alone is all of a song's vocals."""
    vocals = [VOCALS] if parts_of(VOCALS, stored) else []
    return with_derived([*stored, *vocals])


def separated_stems(stems: Sequence[str]) -> tuple[str, ...]:
    """All that a model of `stems` gives. What the accompaniment alone leaves of a song is its vocals."""
    return (VOCALS, ACCOMPANIMENT) if list(stems) == [ACCOMPANIMENT] else with_derived(stems)


def primary_stem(stems: Sequence[str]) -> str:
    """The stem whose score is reported first."""
    return next((stem for stem in (LEAD, VOCALS) if stem in stems), stems[0])


def unpaired_stems(songs: Iterable[Sequence[str]]) -> list[str]:
    """The stems that are the only one of some song, if training must remix those. Each song is its stems.

    Instrumentals alone among whole songs need no partner: they teach a model that a song may have no voice.
    """
    lone = sorted({stems[0] for stems in map(with_whole_vocals, songs) if len(stems) == 1})
    return lone if VOCALS in lone or len(lone) > 1 else []


def parts_of(stem: str, stored: Sequence[str]) -> list[str]:
    """Which of a song's `stored` stems add up to `stem`. None do if the song lacks it.

    Stored `vocals` are all of the vocals. A `backing_vocals` beside them is a stem that its user kept out.
    """
    voices = [VOCALS] if VOCALS in stored else [name for name in stored if name in VOCAL_PARTS]
    if stem == VOCALS:
        return voices
    if stem == ACCOMPANIMENT:
        return [name for name in stored if name not in voices]
    if stem == KARAOKE and KARAOKE not in stored:
        return [name for name in stored if name != LEAD]
    return [name for name in stored if name == stem]

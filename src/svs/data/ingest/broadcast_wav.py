"""Broadcast WAV time stamps (EBU Tech 3285), which say where on a session's timeline a file begins."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from svs.audio.ffmpeg import open_container
from svs.audio.limits import NotAudioError
from svs.audio.tags import is_plain_wav

MAX_GAP_SECONDS = 60  # in which no file of a song plays


def time_reference(path: Path) -> int | None:
    """The samples from midnight to the file's first sample, or None if it has no time stamp."""
    with path.open("rb") as file:
        # A FLAC or an MP3 that was made from such a file may keep the tag, which then places nothing.
        if file.read(12)[8:] != b"WAVE" or is_plain_wav(file):
            return None
        try:
            with open_container(file, path.name) as container:
                stamp = container.metadata.get("time_reference", "")
        except NotAudioError:  # a form that only libsndfile reads
            return None
    return int(stamp) if stamp.isdecimal() else None


def start_times(stamps: Sequence[Fraction | None], durations: Sequence[float]) -> list[Fraction] | None:
    """When each file starts in the song, in seconds. One without a stamp starts with the earliest.

    None if the stamps cannot be places in one song, as when they are the times of day of several exports.
    """
    # Programs that keep no timeline write zero, which is far from a session that starts at 01:00:00.
    for known in (stamps, [stamp or None for stamp in stamps]):
        first = min((stamp for stamp in known if stamp is not None), default=Fraction(0))
        starts = [Fraction(0) if stamp is None else stamp - first for stamp in known]
        if _longest_gap(starts, durations) <= MAX_GAP_SECONDS:
            return starts
    return None


def _longest_gap(starts: Sequence[Fraction], durations: Sequence[float]) -> float:
    gap = end = 0.0
    for start, duration in sorted(zip(map(float, starts), durations, strict=True)):
        gap = max(gap, start - end)
        end = max(end, start + duration)
    return gap

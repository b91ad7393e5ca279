"""Broadcast WAV time stamps (EBU Tech 3285), which say where on a session's timeline a file begins."""

import os
import struct
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

CONTAINERS = (b"RIFF", b"RF64", b"BW64")
TIME_REFERENCE_OFFSET = 338  # in the `bext` chunk, after the description, the originator and the date
SIZE_IN_DS64 = 0xFFFF_FFFF
MAX_CHUNKS = 1000
MAX_GAP_SECONDS = 60  # in which no file of a song plays


def time_reference(path: Path) -> int | None:
    """The samples from midnight to the file's first sample, or None if it has no time stamp."""
    with path.open("rb") as file:
        header = file.read(12)
        data_size = 0
        if header[:4] not in CONTAINERS or header[8:] != b"WAVE":
            return None
        end = os.fstat(file.fileno()).st_size
        for _ in range(MAX_CHUNKS):
            chunk = file.read(8)
            if len(chunk) < 8:
                break
            (name, size) = struct.unpack("<4sI", chunk)
            start = file.tell()
            if name == b"bext" and size >= TIME_REFERENCE_OFFSET + 8:
                file.seek(start + TIME_REFERENCE_OFFSET)
                return int.from_bytes(file.read(8), "little")
            if name == b"ds64":
                data_size = int.from_bytes(file.read(16)[8:], "little")
            elif name == b"data" and size == SIZE_IN_DS64:
                size = data_size
            file.seek(min(start + size + size % 2, end))
    return None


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

"""Counting an MP3's frames: the format has no other record of its length, or of having been cut short."""

import os
import struct
from typing import BinaryIO

from svs.audio.limits import TruncatedError
from svs.audio.truncation import read_at

MPEG1_KILOBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
MPEG2_KILOBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
RATES = {3: (44_100, 48_000, 32_000, 0), 2: (22_050, 24_000, 16_000, 0), 0: (11_025, 12_000, 8000, 0)}
SEARCH_BYTES = 4096
MAX_SEARCHES = 100_000


def mp3_seconds(file: BinaryIO, name: str) -> float:
    """The length of all the frames, the encoder's padding included. Tags and junk are skipped."""
    size = os.fstat(file.fileno()).st_size
    offset = frames = frame_bytes = declared_frames = declared_bytes = searches = 0
    seconds, in_sync = 0.0, False
    while offset < size:
        head = read_at(file, offset, 56)
        length, duration = _frame(head)
        # Junk can look like a frame by chance, but not like two in a row.
        if length and (in_sync or offset + length == size or _frame(read_at(file, offset + length, 4))[0]):
            if offset + length > size:
                raise TruncatedError(name, "it ends inside a frame")
            if not frames:
                declared_frames, declared_bytes = _xing_counts(head)
            offset, frames, frame_bytes = offset + length, frames + 1, frame_bytes + length
            seconds, in_sync = seconds + duration, True
            continue
        in_sync, searches = False, searches + 1
        if searches > MAX_SEARCHES:
            raise TruncatedError(name, "much of it is not MP3")
        if head.startswith(b"ID3"):
            offset += 10 + sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[9:5:-1]))
        else:
            found = read_at(file, offset + 1, SEARCH_BYTES).find(b"\xff")
            offset += 1 + (SEARCH_BYTES if found < 0 else found)
    # Most encoders leave the header's own frame out of their count, but not all.
    if frames < declared_frames or (frames == declared_frames and frame_bytes < declared_bytes):
        raise TruncatedError(name, f"it has {frames - 1:,} of its {declared_frames:,} frames")
    return seconds


def _frame(head: bytes) -> tuple[int, float]:
    """The bytes and seconds of the Layer III frame that starts with `head`, or zeros if there is none."""
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2 or (version := head[1] >> 3 & 3) == 1:
        return 0, 0.0
    kilobits = (MPEG1_KILOBITS if version == 3 else MPEG2_KILOBITS)[head[2] >> 4]
    rate, samples = RATES[version][head[2] >> 2 & 3], 1152 if version == 3 else 576
    if not kilobits or not rate:
        return 0, 0.0
    return samples * kilobits * 125 // rate + (head[2] >> 1 & 1), samples / rate


def _xing_counts(head: bytes) -> tuple[int, int]:
    """The frames and the bytes that the first frame's Xing header states, or zeros where it does not."""
    start = max(head.find(b"Xing"), head.find(b"Info"))
    flags, frames, size = struct.unpack_from(">3I", head.ljust(80, b"\0"), start + 4)
    return (frames, size if flags & 2 else 0) if start > 0 and flags & 1 else (0, 0)

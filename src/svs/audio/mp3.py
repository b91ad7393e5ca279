"""Counting an MP3's frames: the format has no other record of its length, or of having been cut short."""

import os
from typing import BinaryIO

from svs.audio.limits import TruncatedError
from svs.audio.truncation import read_at

MPEG1_KILOBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
MPEG2_KILOBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
RATES = {3: (44_100, 48_000, 32_000, 0), 2: (22_050, 24_000, 16_000, 0), 0: (11_025, 12_000, 8000, 0)}
SEARCH_BYTES = 4096
MAX_SEARCHES = 100_000


def mp3_seconds(file: BinaryIO, name: str) -> float:
    """The length of all the frames, the encoder's padding included. Tags and junk are passed over."""
    size = os.fstat(file.fileno()).st_size
    offset, frames, promised, searches, seconds, in_step = 0, 0, 0, 0, 0.0, False
    while offset < size:
        head = read_at(file, offset, 48)
        length, duration = _frame(head)
        # Junk can look like a frame by chance, but not like two in a row.
        if length and (in_step or offset + length == size or _frame(read_at(file, offset + length, 4))[0]):
            if offset + length > size:
                raise TruncatedError(name, "it ends inside a frame")
            promised = promised if frames else _promised_frames(head)
            offset, frames, seconds, in_step = offset + length, frames + 1, seconds + duration, True
            continue
        in_step, searches = False, searches + 1
        if searches > MAX_SEARCHES:
            raise TruncatedError(name, "much of it is not MP3")
        if head.startswith(b"ID3"):
            offset += 10 + sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[9:5:-1]))
        else:
            found = read_at(file, offset + 1, SEARCH_BYTES).find(b"\xff")
            offset += 1 + (SEARCH_BYTES if found < 0 else found)
    if frames < promised:
        raise TruncatedError(name, f"it has {frames:,} of its {promised:,} frames")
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


def _promised_frames(head: bytes) -> int:
    """The count in the first frame's Xing header, if it has one."""
    start = max(head.find(b"Xing"), head.find(b"Info"))
    counted = start > 0 and int.from_bytes(head[start + 4 : start + 8]) & 1
    return int.from_bytes(head[start + 8 : start + 12]) if counted else 0

"""The names of a stem file's streams, which Native Instruments' format keeps as JSON in `moov/udta/stem`."""

import json
import struct
from typing import IO

MAX_BYTES = 2**20
MAX_BOXES = 1000


def stem_labels(file: IO[bytes]) -> list[str] | None:
    """The name of each stream after the mixture. None if the file has no such box, or a damaged one."""
    try:
        end = 2**62
        for name in (b"moov", b"udta", b"stem"):
            end = _enter_box(file, name, end)
        text = file.read(min(end - file.tell(), MAX_BYTES)).decode(errors="replace")
        found, _ = json.JSONDecoder().raw_decode(text, text.index("{"))  # padding may follow
        return [str(stem["name"]) for stem in found["stems"]]
    except (struct.error, ValueError, LookupError, TypeError, RecursionError):
        return None


def _enter_box(file: IO[bytes], wanted: bytes, end: int) -> int:
    """Move to the body of the `wanted` box among those before `end`, and return where that body ends."""
    for _ in range(MAX_BOXES):
        start = file.tell()
        length, name = struct.unpack(">I4s", file.read(8))
        if length == 1:
            (length,) = struct.unpack(">Q", file.read(8))
        box_end = start + length if length else end
        if not file.tell() <= box_end <= end:
            break
        if name == wanted:
            return box_end
        if box_end == end:
            break
        file.seek(box_end)
    raise LookupError(wanted)

"""The names of a stem file's streams, which Native Instruments' format keeps as JSON in `moov/udta/stem`.

FFmpeg gives that box with `export_all`, but the file may be in a zip or a bucket. While PyAV reads from such
a Python object it swallows Ctrl-C, and it seeks to the end, which unpacks all of a zip's member.
"""

import json
import struct
from typing import IO

from svs.audio.truncation import MAX_OFFSET, MP4_BOX, chunks, find_chunk

MAX_BYTES = 2**20


def stem_labels(file: IO[bytes]) -> list[str] | None:
    """The name of each stream after the mixture. None if the file has no such box, or a damaged one."""
    try:
        start = 0
        end = MAX_OFFSET
        for name in (b"moov", b"udta", b"stem"):
            start, length = find_chunk(name, chunks(file, MP4_BOX, start, padded=False, end=end))
            end = start + length
        file.seek(start)
        text = file.read(min(length, MAX_BYTES)).decode(errors="replace")
        found, _ = json.JSONDecoder().raw_decode(text, text.index("{"))  # padding may follow
        return [str(stem["name"]) for stem in found["stems"]]
    except (struct.error, ValueError, LookupError, TypeError, RecursionError):
        return None

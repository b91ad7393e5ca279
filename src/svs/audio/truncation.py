"""Detecting truncated files. Decoders silently read what is there, so the container is checked instead.

Each check returns a description of the damage, or None if the format shows none.
"""

import os
import struct
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO, BinaryIO, NamedTuple

from svs.audio.limits import TruncatedError

# What programs that write to a pipe put in place of a length: FFmpeg, SoX, arecord, LAME, GStreamer.
UNKNOWN_SIZES = {0xFFFFFFFF, 0x80000000, *range(0x7FFF0000 - 256, 0x7FFF0001)}
UNKNOWN_SIZES |= {0x7FFFFFFF, *range(0x7FFFF000 - 256, 0x7FFFF001), *range(0x7F000008 - 256, 0x7F000009)}
MAX_CHUNKS = 100_000
MAX_OFFSET = 2**40  # a file system may refuse to seek further
MP4_BOX = ">I4s"  # unlike a chunk, it has its size first, and counts its header in it
OGG_PAGE_BYTES = 65_307
OGG_FIRST_PAGE = 2
OGG_LAST_PAGE = 4

MPEG1_KILOBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
MPEG2_KILOBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
RATES = {3: (44_100, 48_000, 32_000, 0), 2: (22_050, 24_000, 16_000, 0), 0: (11_025, 12_000, 8000, 0)}
SEARCH_BYTES = 4096
MAX_SEARCHES = 100_000


class Chunk(NamedTuple):
    name: bytes
    start: int  # of its body
    length: int  # as declared


def truncation(file: BinaryIO) -> str | None:
    size = os.fstat(file.fileno()).st_size
    check = _mp4 if is_mp4(file) else _CHECKS.get(read_at(file, 0, 4))
    try:
        return check(file, size) if check else None
    except struct.error:
        return "it ends inside a header"


def read_at(file: BinaryIO, offset: int, count: int) -> bytes:
    return os.pread(file.fileno(), count, offset)


def is_mp4(file: BinaryIO) -> bool:
    return read_at(file, 4, 4) == b"ftyp"


def after_id3_tags(file: BinaryIO) -> int:
    """Where the audio starts. Taggers put ID3v2 tags in front of formats that have no place for them."""
    offset = 0
    while len(head := read_at(file, offset, 10)) == 10 and head.startswith(b"ID3"):
        offset += _id3_bytes(head)
    return offset


def _id3_bytes(head: bytes) -> int:
    has_footer = len(head) > 5 and head[5] & 0x10
    body = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[9:5:-1]))
    return 10 + body + (10 if has_footer else 0)


def _missing(end: int, size: int) -> str | None:
    return f"its last {end - size:,} bytes are missing" if end > size else None


def chunks(
    file: IO[bytes], layout: str = "<4sI", offset: int = 12, padded: bool = True, end: int = MAX_OFFSET
) -> Iterator[Chunk]:
    """The chunks of a WAV, or with another `layout` of their headers, those of an AIFF, a CAF or an MP4.

    No library tells the declared lengths. libsndfile reads a cut WAV or AIFF as a shorter song. So does
    FFmpeg with an AIFF, a WAV or a CAF cut between two packets, and an MP4 cut in a fragment's head.
    """
    header_bytes = struct.calcsize(layout)
    while offset < min(end, MAX_OFFSET):
        file.seek(offset)
        header = file.read(header_bytes)
        if len(header) < header_bytes:
            return
        start = offset + header_bytes
        if layout == MP4_BOX:
            length, name = struct.unpack(layout, header)
            if length == 1:
                (length,) = struct.unpack(">Q", file.read(8))
                start += 8
            length = offset + length - start if length else end - start  # zero means all that is left
            if length < 0:
                return
        else:
            name, length = struct.unpack(layout, header)
        yield Chunk(name, start, length)
        offset = start + max(length, 0) + (length % 2 if padded else 0)


def find_chunk(wanted: bytes, among: Iterator[Chunk]) -> tuple[int, int]:
    """Where the `wanted` chunk's body starts, and its declared length."""
    for chunk in islice(among, MAX_CHUNKS):
        if chunk.name == wanted:
            return chunk.start, chunk.length
    raise struct.error


def _riff(file: BinaryIO, size: int) -> str | None:
    magic, declared, kind = struct.unpack("<4sI4s", read_at(file, 0, 12))
    if kind != b"WAVE":
        return None if declared in UNKNOWN_SIZES else _missing(declared + 8, size)
    try:
        start, length = find_chunk(b"data", chunks(file, ">4sI" if magic == b"RIFX" else "<4sI"))
    except struct.error:  # some writers leave odd chunks unpadded
        start, length = find_chunk(b"data", chunks(file, padded=False))
    if magic in (b"RF64", b"BW64"):
        (length,) = struct.unpack("<Q", read_at(file, 28, 8))
    elif length in UNKNOWN_SIZES:
        return None
    elif size - start - length >= 2**32:
        return "it is over 4 GiB, which the header of a plain WAV cannot describe"
    return _missing(start + length, size)


def _aiff(file: BinaryIO, size: int) -> str | None:
    start, length = find_chunk(b"SSND", chunks(file, ">4sI"))
    return None if length in UNKNOWN_SIZES else _missing(start + length, size)


def _caf(file: BinaryIO, size: int) -> str | None:
    start, length = find_chunk(b"data", chunks(file, ">4sq", offset=8, padded=False))
    return _missing(start + length, size)


def _wave64(file: BinaryIO, size: int) -> str | None:
    (length,) = struct.unpack("<q", read_at(file, 16, 8))
    return _missing(length, size)


def _au(file: BinaryIO, size: int) -> str | None:
    start, length = struct.unpack(">II", read_at(file, 4, 8))
    return None if length in UNKNOWN_SIZES else _missing(start + length, size)


def _mp4(file: BinaryIO, size: int) -> str | None:
    boxes = chunks(file, MP4_BOX, offset=0, padded=False, end=size)
    ends = (box.start + box.length for box in boxes if box.name in (b"mdat", b"moov", b"moof"))
    return _missing(max(ends, default=0), size)


def _ogg(file: BinaryIO, size: int) -> str | None:
    tail = read_at(file, max(0, size - 2 * OGG_PAGE_BYTES), 2 * OGG_PAGE_BYTES)
    page = tail[max(tail.rfind(b"OggS\0"), 0) :]
    flags, segments = struct.unpack_from("5xB20xB", page)
    whole = len(page) >= 27 + segments + sum(page[27 : 27 + segments])
    return None if whole and flags & OGG_LAST_PAGE else "its closing page is missing"


def ogg_streams(file: BinaryIO) -> int:
    """How many streams the file holds, side by side or one after another."""
    offset = 0
    count = 0
    while len(page := read_at(file, offset, 27 + 255)) > 27 and page.startswith(b"OggS"):
        count += bool(page[5] & OGG_FIRST_PAGE)
        offset += 27 + page[26] + sum(page[27 : 27 + page[26]])
    return count


_CHECKS: dict[bytes, Callable[[BinaryIO, int], str | None]] = {
    **dict.fromkeys([b"RIFF", b"RIFX", b"RF64", b"BW64"], _riff),
    b"FORM": _aiff,
    b"caff": _caf,
    b"riff": _wave64,
    b".snd": _au,
    b"OggS": _ogg,
}


# Counting an MP3's frames: the format has no other record of its length, or of having been cut short.


def mp3_seconds(file: BinaryIO, name: str) -> float:
    """The length of all the frames, the encoder's padding included. Tags and junk are skipped."""
    size = os.fstat(file.fileno()).st_size
    offset = frames = frame_bytes = declared_frames = declared_bytes = searches = 0
    seconds = 0.0
    in_sync = False
    while offset < size:
        head = read_at(file, offset, 56)
        length, duration = _frame(head)
        # Junk can look like a frame by chance, but not like two in a row.
        if length and (in_sync or offset + length == size or _frame(read_at(file, offset + length, 4))[0]):
            if offset + length > size:
                raise TruncatedError(name, "it ends inside a frame")
            if not frames:
                declared_frames, declared_bytes = _xing_counts(head)
            offset += length
            frames += 1
            frame_bytes += length
            seconds += duration
            in_sync = True
            continue
        in_sync = False
        searches += 1
        if searches > MAX_SEARCHES:
            raise TruncatedError(name, "much of it is not MP3")
        if head.startswith(b"ID3"):
            offset += _id3_bytes(head)
        else:
            found = read_at(file, offset + 1, SEARCH_BYTES).find(b"\xff")
            offset += 1 + (SEARCH_BYTES if found < 0 else found)
    # Most encoders leave the header's own frame out of their count, but not all.
    if frames < declared_frames or (frames == declared_frames and frame_bytes < declared_bytes):
        raise TruncatedError(name, f"it has {frames - 1:,} of its {declared_frames:,} frames")
    return seconds


def _frame(head: bytes) -> tuple[int, float]:
    """The bytes and seconds of the Layer III frame that starts with `head`, or zeros if there is none."""
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2:
        return 0, 0.0
    version = head[1] >> 3 & 3
    if version not in RATES:
        return 0, 0.0
    kilobits = (MPEG1_KILOBITS if version == 3 else MPEG2_KILOBITS)[head[2] >> 4]
    rate = RATES[version][head[2] >> 2 & 3]
    samples = 1152 if version == 3 else 576
    if not kilobits or not rate:
        return 0, 0.0
    return samples * kilobits * 125 // rate + (head[2] >> 1 & 1), samples / rate


def _xing_counts(head: bytes) -> tuple[int, int]:
    """The frames and the bytes that the first frame's Xing header states, or zeros where it does not."""
    start = max(head.find(b"Xing"), head.find(b"Info"))
    flags, frames, size = struct.unpack_from(">3I", head.ljust(80, b"\0"), start + 4)
    return (frames, size if flags & 2 else 0) if start > 0 and flags & 1 else (0, 0)

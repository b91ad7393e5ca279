"""Carrying a song's tags and cover over to its stems.

FFmpeg reads them, from any format. They are written here, because remuxing an MP3 with FFmpeg would rewrite
the header that makes it gapless, and the usual tag libraries are under the GPL.
"""

import json
import re
import shutil
import struct
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Self

from svs.audio import ffmpeg
from svs.audio.limits import NotAudioError
from svs.audio.truncation import chunks, read_at

if TYPE_CHECKING:
    from av.container import InputContainer

# These describe the song's own file or loudness, and would be wrong for a stem.
NOT_CARRIED = re.compile(
    r"encoder.*|major_brand|minor_version|compatible_brands|duration|tlen|itun(smpb|norm)|gapless_playback"
    r"|replaygain_.*|r128_.*|acoustid.*|waveformatextensible_.*|id3v2_priv\..*|coding_history|umid|time_reference"
)
PLAIN_WAV_CHUNKS = (b"fmt ", b"fact", b"PEAK", b"JUNK", b"data")
COVER_TYPES = {"mjpeg": "image/jpeg", "png": "image/png"}
FRONT_COVER = 3  # the picture type, in ID3 and FLAC alike
MAX_BYTES = 2**24 - 2**10  # of the cover, and of the text: a FLAC block's length has 24 bits

# From FFmpeg's names. Any other tag keeps its own name.
VORBIS_NAMES = {"album_artist": "albumartist", "track": "tracknumber", "disc": "discnumber"}
ID3_FRAMES = {
    **{"title": "TIT2", "artist": "TPE1", "album": "TALB", "album_artist": "TPE2", "composer": "TCOM"},
    **{"genre": "TCON", "date": "TDRC", "track": "TRCK", "disc": "TPOS", "copyright": "TCOP"},
    **{"publisher": "TPUB", "language": "TLAN", "grouping": "TIT1", "compilation": "TCMP"},
    **{"performer": "TPE3", "encoded_by": "TENC", "bpm": "TBPM", "tbpm": "TBPM", "tkey": "TKEY"},
    **{"isrc": "TSRC", "tsrc": "TSRC"},
}
UTF8 = b"\x03"
FLAC_COMMENTS = 4
FLAC_PICTURE = 6
FLAC_LAST = 0x80


@dataclass(frozen=True)
class Cover:
    media_type: str
    width: int
    height: int
    data: bytes


@dataclass(frozen=True)
class Tags:
    text: Mapping[str, str] = field(default_factory=dict)  # by FFmpeg's names, in lower case
    cover: Cover | None = None

    def __bool__(self) -> bool:
        return bool(self.text or self.cover)

    def of_stem(self, stem: str) -> Self:
        """With the stem's name added to the title. Without a title, players show the file's name."""
        title = {"title": f"{self.text['title']} ({stem})"} if "title" in self.text else {}
        return replace(self, text={**self.text, **title})


def read_tags(file: BinaryIO) -> Tags:
    """What cannot be read is left out: a song is not refused for its tags."""
    if is_plain_wav(file):
        return Tags()
    try:
        with ffmpeg.open_container(file, file.name) as container:
            tags = dict(container.metadata)
            if container.format.name == "ogg" and container.streams.audio:  # it keeps them with the stream
                tags |= container.streams.audio[0].metadata
            cover = _read_cover(container)
    except NotAudioError:
        return Tags()
    text = {key.lower(): value for key, value in tags.items() if not NOT_CARRIED.fullmatch(key.lower())}
    fits = len(json.dumps(text)) * 2 < MAX_BYTES
    return Tags(text if fits else {}, cover)


def is_plain_wav(file: BinaryIO) -> bool:
    """Whether it has only chunks that hold no text. FFmpeg takes 35 ms to open a WAV of 16 bits."""
    if read_at(file, 0, 4) != b"RIFF":
        return False
    names = [chunk.name for chunk in islice(chunks(file), len(PLAIN_WAV_CHUNKS) + 1)]
    return len(names) <= len(PLAIN_WAV_CHUNKS) and all(name in PLAIN_WAV_CHUNKS for name in names)


def _read_cover(container: "InputContainer") -> Cover | None:
    pictures = [
        stream
        for stream in container.streams.video
        if stream.disposition & stream.disposition.attached_pic
        and stream.codec_context is not None
        and stream.codec_context.name in COVER_TYPES
    ]
    if not pictures:
        return None
    picture = max(pictures, key=lambda stream: stream.metadata.get("comment") == "Cover (front)")
    data = bytes(next(container.demux(picture)))
    cover = Cover(COVER_TYPES[picture.codec_context.name], picture.width, picture.height, data)
    return cover if 0 < len(data) <= MAX_BYTES else None


def write_tags(path: Path, tags: Tags) -> None:
    """Add them to a WAV, FLAC or MP3 file that libsndfile has just written. A WAV over 4 GB gets none."""
    with path.open("rb+") as file:
        magic = file.read(4)
        if magic == b"fLaC":
            _replace_head(file, magic + _flac_blocks(file, tags))
        elif magic == b"RIFF":
            _append_chunk(file, b"id3 ", _id3(tags))
        elif magic != b"RF64":
            file.seek(0)
            _replace_head(file, _id3(tags))


def _replace_head(file: BinaryIO, head: bytes) -> None:
    """Put `head` in the place of all that is before the file's position."""
    with tempfile.TemporaryFile(dir=Path(file.name).parent) as rest:
        shutil.copyfileobj(file, rest)
        rest.seek(0)
        file.seek(0)
        file.write(head)
        shutil.copyfileobj(rest, file)
        file.truncate()


def _append_chunk(file: BinaryIO, name: bytes, data: bytes) -> None:
    end = file.seek(0, 2)
    chunk = bytes(end % 2) + name + struct.pack("<I", len(data)) + data + bytes(len(data) % 2)
    size = end + len(chunk) - 8
    if size < 2**32:
        file.write(chunk)
        file.seek(4)
        file.write(struct.pack("<I", size))


def _id3(tags: Tags) -> bytes:
    """An ID3v2.4 tag."""

    def sized(data: bytes) -> bytes:
        return bytes(len(data) >> shift & 0x7F for shift in (21, 14, 7, 0))

    frames = [_id3_frame(name, value.encode()) for name, value in tags.text.items()]
    cover = tags.cover
    if cover:
        frames.append(("APIC", cover.media_type.encode() + bytes([0, FRONT_COVER, 0]) + cover.data))
    body = b"".join(name.encode() + sized(UTF8 + data) + bytes(2) + UTF8 + data for name, data in frames)
    return b"ID3\x04\x00\x00" + sized(body) + body


def _id3_frame(name: str, value: bytes) -> tuple[str, bytes]:
    if name in ID3_FRAMES:
        return ID3_FRAMES[name], value
    if name == "comment" or name.partition("-")[0] == "lyrics":
        return "COMM" if name == "comment" else "USLT", b"XXX\0" + value  # no language, no description
    return "TXXX", name.encode() + b"\0" + value


def _flac_blocks(file: BinaryIO, tags: Tags) -> bytes:
    """Read the metadata blocks, and return them with the tags. A comment that is there already is kept."""
    blocks = {}
    flags = 0
    while not flags & FLAC_LAST:
        flags = file.read(1)[0]
        size = int.from_bytes(file.read(3))
        blocks[flags & ~FLAC_LAST] = file.read(size)
    named = {VORBIS_NAMES.get(name, name).upper(): value for name, value in tags.text.items()}
    added = [f"{name}={value}".encode() for name, value in named.items() if re.fullmatch(r"[ -<>-}]+", name)]
    old = blocks.get(FLAC_COMMENTS, bytes(8))
    count_at = 4 + int.from_bytes(old[:4], "little")  # after the encoder's name
    count = struct.pack("<I", struct.unpack_from("<I", old, count_at)[0] + len(added))
    entries = b"".join(struct.pack("<I", len(entry)) + entry for entry in added)
    blocks[FLAC_COMMENTS] = old[:count_at] + count + old[count_at + 4 :] + entries
    cover = tags.cover
    if cover:
        kind = struct.pack(">2I", FRONT_COVER, len(cover.media_type)) + cover.media_type.encode()
        sizes = struct.pack(">6I", 0, cover.width, cover.height, 24, 0, len(cover.data))
        blocks[FLAC_PICTURE] = kind + sizes + cover.data
    return b"".join(
        bytes([kind | FLAC_LAST * (place == len(blocks))]) + len(data).to_bytes(3) + data
        for place, (kind, data) in enumerate(blocks.items(), 1)
    )

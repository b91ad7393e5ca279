"""Reading audio files, whole or a block at a time. The format is detected from content, not the name.

A song's length is that of its decoded samples, so AAC, and MP3 with no Xing header, keep their padding.
"""

import math
import os
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from svs.audio import Samples
from svs.audio.decoders import Blocks, Header, read_header, read_speakers
from svs.audio.limits import (
    MAX_SAMPLES_IN_MEMORY,
    MAX_SECONDS,
    NotAudioError,
    TooLongError,
    TruncatedError,
    check_layout,
)
from svs.audio.speakers import channel_mask
from svs.audio.tags import Tags, read_tags
from svs.audio.truncation import truncation
from svs.errors import UserError

__all__ = ["AudioFile", "NotAudioError", "open_audio", "printable", "read_audio"]

# An estimated length may be well over the true one, so only a clear excess is refused without decoding.
ESTIMATE_MARGIN = 1.5
SPARE_FRAMES = 2**14  # for an encoder's padding, which a header may leave out


@dataclass(frozen=True)
class AudioFile:
    """A file's first audio stream, checked as far as that can be done without decoding it."""

    path: Path
    name: str  # used in error messages
    header: Header
    max_seconds: float = MAX_SECONDS

    def channel_mask(self) -> int | None:
        """The speakers of surround sound, as a WAV file names them. None for mono and stereo."""
        if self.header.channels <= 2:
            return None
        with _open(self.path, self.name) as file:
            return channel_mask(read_speakers(file, self.name))

    def tags(self) -> Tags:
        with _open(self.path, self.name) as file:
            return read_tags(file)

    def blocks(self) -> Blocks:
        """`(channels, samples)` pieces in order. Damage may show only at the end, so read to it."""
        header = self.header
        frames = 0
        with _open(self.path, self.name) as file, closing(header.decode(file, header, self.name)) as blocks:
            for block in blocks:
                frames += block.shape[-1]
                if frames > self.max_seconds * header.rate:
                    raise TooLongError(self.name, self.max_seconds)
                if not np.isfinite(block).all():
                    raise NotAudioError(f"{self.name} holds samples that are not numbers. Export it again.")
                yield block
        if header.exact and frames < header.frames:
            raise TruncatedError(self.name, f"it has {frames:,} of its {header.frames:,} samples")
        if not frames:
            raise NotAudioError(f"{self.name} has no samples. Export it again.")


def open_audio(
    path: Path, name: str | None = None, seconds: float = MAX_SECONDS, samples: float = math.inf
) -> AudioFile:
    """It is refused if it is longer than `seconds`, or has more `samples` over all its channels."""
    name = name or printable(path)
    with _open(path, name) as file:
        if not os.fstat(file.fileno()).st_size:
            raise NotAudioError(f"{name} is empty. Copy or export it again.")
        sign = truncation(file)
        if sign:
            raise TruncatedError(name, sign)
        header = read_header(file, name)
    check_layout(name, header.rate, header.channels)
    # The lowest limit is found first, so that a refusal names the one that the file has to meet.
    max_seconds = min(MAX_SECONDS, seconds, samples / (header.rate * header.channels))
    margin = 1 if header.exact else ESTIMATE_MARGIN
    if header.frames > max_seconds * header.rate * margin:
        raise TooLongError(name, max_seconds)
    return AudioFile(path, name, header, max_seconds)


def read_audio(path: Path) -> tuple[Samples, int]:
    """A file's first audio stream as `(channels, samples)`, and its sample rate."""
    audio = open_audio(path, samples=MAX_SAMPLES_IN_MEMORY)
    header = audio.header
    # Room that is never written to costs no memory. Joining the blocks at the end would take twice as much.
    room = np.empty((header.channels, header.frames + (0 if header.exact else SPARE_FRAMES)), np.float32)
    end = 0
    for block in audio.blocks():
        start = end
        end += block.shape[-1]
        if end > room.shape[-1]:
            earlier = room[:, :start]
            room = np.empty((header.channels, 2 * end), np.float32)
            room[:, :start] = earlier
        room[:, start:end] = block
    return room[:, :end], header.rate


def printable(name: str | Path) -> str:
    """A file's name as text that can be printed: bytes that are not UTF-8 become U+FFFD."""
    return os.fsencode(name).decode(errors="replace")


def _open(path: Path, name: str) -> BinaryIO:
    try:
        if not path.is_file():
            raise UserError(f"There is no file {name}. Check the path.")
        return path.open("rb", buffering=0)
    except OSError as error:
        raise UserError(f"{name} cannot be opened: {error.strerror}. Check its path and rights.") from error

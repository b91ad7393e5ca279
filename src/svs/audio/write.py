"""Writing audio files: the formats, what each can hold, and encoding without holding a song in memory."""

import errno
import math
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import soundfile
from numpy.typing import NDArray

from svs.audio import Samples
from svs.audio.limits import TruncatedError
from svs.audio.mp3 import MP3_CHANNELS, mp3_blocks, mp3_changes, mp3_rate
from svs.audio.speakers import FLAC_PLACEHOLDER, write_channel_mask
from svs.audio.truncation import mp3_seconds
from svs.errors import UserError
from svs.storage.files import atomic_file

Format = Literal["wav", "flac", "mp3"]
Depth = Literal["int16", "int24", "float32"]
ClipMode = Literal["float", "rescale", "clamp"]

BITS = {"int16": 16, "int24": 24, "float32": 32}
MAX_FLAC_CHANNELS = 8
MAX_ANY_FLAC_RATE = 65_535  # a higher rate must be a multiple of ten

MAX_WAV_BYTES = 2**32 - 2**16  # beyond this a WAV needs the RF64 header
BLOCK_FRAMES = 2**16


@dataclass(frozen=True)
class Encoding:
    format: Format = "wav"
    depth: Depth | None = None  # by default the format's best: float32 for WAV, int24 for FLAC
    clip_mode: ClipMode = "float"  # what becomes of samples beyond full scale, where the format has none
    mp3_bitrate: int = 320

    def __post_init__(self) -> None:
        if (self.format == "mp3" and self.depth) or (self.format, self.depth) == ("flac", "float32"):
            raise UserError(
                f"{self.format.upper()} cannot hold {self.depth} samples. Ask for one of the two."
            )

    @property
    def bits(self) -> int:
        return BITS[self.depth or ("int24" if self.format == "flac" else "float32")]

    @property
    def is_integer(self) -> bool:
        return self.bits < BITS["float32"]

    def for_audio(self, rate: int, channels: int) -> tuple["Encoding", list[str]]:
        """The encoding that such audio gets, and a warning for each limit of this format that it exceeds.

        MP3 loses detail anyway, so the audio is converted. FLAC is asked for to lose none, so it gives way.
        """
        if self.format == "mp3":
            return self, mp3_changes(rate, channels)
        if self.format == "flac" and channels > MAX_FLAC_CHANNELS:
            excess = f"{channels} channels"
        elif self.format == "flac" and rate > MAX_ANY_FLAC_RATE and rate % 10:
            excess = f"{rate} Hz"
        else:
            return self, []
        wav = replace(self, format="wav", depth=self.depth or "int24")
        return wav, [f"FLAC cannot hold {excess}, so the stems are WAV."]


def write_audio(path: Path, samples: Samples, rate: int) -> None:
    """Write `(channels, samples)` as a float WAV, which never clips."""
    frames = np.atleast_2d(samples).T
    with atomic_file(path) as draft:
        _write(draft, [frames], rate, frames.shape, Encoding())


class Spool:
    """Audio buffered on disk, because how to encode it depends on its length and its peak."""

    def __init__(self, file: IO[bytes], rate: int, channels: int) -> None:
        self._file = file
        self._rate = rate
        self._channels = channels
        self.frames = 0
        self.peak = 0.0

    def append(self, block: Samples) -> None:
        """Add `(channels, samples)`."""
        self._file.write(np.ascontiguousarray(block.T, np.float32).data)
        self.frames += block.shape[-1]
        self.peak = max(self.peak, float(np.abs(block).max()))

    def encode(
        self, path: Path, encoding: Encoding, gain: float = 1.0, channel_mask: int | None = None
    ) -> None:
        """Write the file. Integer formats clamp what is still beyond full scale after `gain`."""
        self._file.seek(0)
        pieces = iter(lambda: self._file.read(BLOCK_FRAMES * self._channels * 4), b"")
        blocks = (np.frombuffer(raw, np.float32).reshape(-1, self._channels) * gain for raw in pieces)
        _write(path, blocks, self._rate, (self.frames, self._channels), encoding, channel_mask)


@contextmanager
def spool(folder: Path, rate: int, channels: int) -> Iterator[Spool]:
    """A spool in a file with no name, which not even a killed process leaves behind."""
    with tempfile.TemporaryFile(dir=folder) as file:
        yield Spool(file, rate, channels)


def _write(
    path: Path,
    blocks: Iterable[Samples],
    rate: int,
    shape: tuple[int, ...],
    encoding: Encoding,
    channel_mask: int | None = None,
) -> None:
    """`blocks` are `(samples, channels)`, and `shape` is that of them all together."""
    frames, channels = shape
    if encoding.format == "mp3":
        blocks = mp3_blocks(blocks, rate, channels, channel_mask)
        rate = mp3_rate(rate)
        channels = min(channels, MP3_CHANNELS)
        channel_mask = None
    is_flac = encoding.format == "flac"
    sets_mask = channel_mask is not None and not (is_flac and channel_mask == 0)  # FLAC always has speakers
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)
    try:
        with soundfile.SoundFile(descriptor, "w", rate, channels, **_options(encoding, rate, shape)) as file:
            if sets_mask and is_flac:
                file.comment = FLAC_PLACEHOLDER
            for block in blocks:
                file.write(_rounded(block, encoding.bits) if encoding.is_integer else block)
        if encoding.format != "wav":  # libsndfile does not report a failed write when it closes the file
            _check_complete(path, frames, encoding)
    except (soundfile.SoundFileError, TruncatedError, AssertionError) as error:  # soundfile asserts the count
        raise OSError(errno.ENOSPC, "A file could not be written in full", str(path.parent)) from error
    if sets_mask:
        write_channel_mask(path, channel_mask or 0)


def _check_complete(path: Path, frames: int, encoding: Encoding) -> None:
    with path.open("rb") as file:
        if encoding.format == "mp3":
            mp3_seconds(file, path.name)
        else:
            with soundfile.SoundFile(file) as written:
                written.seek(frames - 1)


def _options(encoding: Encoding, rate: int, shape: tuple[int, ...]) -> dict[str, Any]:
    if encoding.format == "mp3":
        # libsndfile takes the bitrate as a position in the range that MP3 allows at this rate.
        least, most = (32, 320) if rate >= 32_000 else (8, 160) if rate >= 16_000 else (8, 64)
        level = min(max((most - encoding.mp3_bitrate) / (most - least), 0), 0.999)
        return {"format": "MP3", "bitrate_mode": "CONSTANT", "compression_level": level}
    if encoding.format == "flac":
        container = "FLAC"
    elif math.prod(shape) * encoding.bits // 8 > MAX_WAV_BYTES:
        container = "RF64"
    else:
        container = "WAVEX" if shape[1] > 2 else "WAV"  # only the extensible header names the speakers
    return {"format": container, "subtype": f"PCM_{encoding.bits}" if encoding.is_integer else "FLOAT"}


def _rounded(block: Samples, bits: int) -> NDArray[np.int32]:
    """Round to nearest, in the top bits. libsndfile would round down, an error that adds up over stems."""
    scale = 2 ** (bits - 1)
    return np.rint(block * scale).clip(-scale, scale - 1).astype(np.int32) << (32 - bits)

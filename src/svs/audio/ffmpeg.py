"""FFmpeg's libraries, through PyAV. It is imported on first use, which spares a plain WAV 0.1 s and 18 MB.

FFmpeg is handed an open file and never its name, so an extension cannot mislead it, and it is allowed no way
to open another file or an address.
"""

import os
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import chain, groupby
from typing import TYPE_CHECKING, BinaryIO, Literal, cast

import numpy as np

from svs.audio.limits import NotAudioError, TruncatedError, UnknownFormatError
from svs.audio.truncation import is_mp4
from svs.environment import ffmpeg_errors_logged

if TYPE_CHECKING:
    from av import AudioFrame, AudioStream
    from av.container import InputContainer

# Formats that hold audio themselves. Playlists and the like only point at other files.
CONTAINERS = "aac,ac3,aiff,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,ogg,w64,wav,wv"
# Damage that FFmpeg logs, and then reads on or ends as if the file were whole.
LOGGED_DAMAGE = re.compile(r"ended prematurely|partial file|CRC mismatch", re.IGNORECASE)
UNDECODABLE = "it cannot be decoded to its end"
MAX_JUNK_SHARE = 2 / 3  # of a stream's packets
BLOCK_FRAMES = 2**16
OPEN_SECONDS = 30


def rewound(file: BinaryIO) -> int:
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    return file.fileno()


@contextmanager
def open_container(file: BinaryIO, name: str) -> Iterator["InputContainer"]:
    import av

    options = {"fd": str(rewound(file)), "protocol_whitelist": "fd", "format_whitelist": CONTAINERS}
    try:
        with _watching_log(name):
            container = av.open(
                "fd:", container_options=options, metadata_errors="replace", timeout=(OPEN_SECONDS, None)
            )
    except av.ExitError:
        raise NotAudioError(f"{name} takes too long to open. Export it again as WAV or FLAC.") from None
    except av.FFmpegError as error:
        if is_mp4(file):
            raise TruncatedError(name, "its index is missing") from error
        raise UnknownFormatError(name) from error
    with container:
        yield container


def stated_frames(stream: "AudioStream") -> int:
    """Its length by the file's header, or 0 where that has none."""
    if not stream.duration or not stream.time_base:
        return 0
    return round(stream.duration * stream.time_base * stream.rate)


def skip_other_streams(stream: "AudioStream") -> None:
    """Their packets are then not even read."""
    from av.stream import Discard

    for other in stream.container.streams:
        if other.index != stream.index:
            other.discard = Discard.all


def decode(
    stream: "AudioStream", name: str, sample_format: Literal["flt", "s16"] = "flt", has_junk: bool = False
) -> Generator[np.ndarray, None, None]:
    """`(channels, samples)` blocks of the whole stream. With `has_junk`, what does not decode is skipped."""
    import av

    blocks = _blocks(stream, _frames(stream, name, has_junk), sample_format)
    while True:
        try:
            with _watching_log(name):  # for each block, since another thread may ask for the next
                block = next(blocks, None)
        except av.FFmpegError as error:
            raise TruncatedError(name, UNDECODABLE) from error
        if block is None:
            return
        yield block


def _frames(stream: "AudioStream", name: str, has_junk: bool) -> Iterator["AudioFrame"]:
    import av

    stream.codec_context.thread_count = 1  # so that it logs in this thread
    packets = 0
    skipped = 0
    for packet in cast("InputContainer", stream.container).demux(stream):
        if not packet.size:  # it would end the decoder
            continue
        packets += 1
        try:
            frames = stream.decode(packet)
        except av.FFmpegError:
            if not has_junk:
                raise
            skipped += 1
            continue
        is_corrupt = packet.is_corrupt or any(frame.is_corrupt for frame in frames)
        if is_corrupt and not has_junk:
            raise TruncatedError(name, UNDECODABLE)
        yield from frames
    if skipped > MAX_JUNK_SHARE * packets:
        raise TruncatedError(name, UNDECODABLE)
    yield from stream.decode(None)


def _blocks(
    stream: "AudioStream", frames: Iterator["AudioFrame"], sample_format: str
) -> Iterator[np.ndarray]:
    """All at the rate and with the channels that the stream states. Joined files may change both midway."""
    import av

    rate = stream.rate
    layout = stream.layout.name
    channels = stream.channels
    for _, alike in groupby(frames, lambda frame: (frame.format.name, frame.layout.name, frame.rate)):
        resampler = av.AudioResampler(sample_format, layout, rate, frame_size=BLOCK_FRAMES)
        for frame in chain(_joined(alike), [None]):
            for block in resampler.resample(frame):
                yield block.to_ndarray().reshape(-1, channels).T


def _joined(frames: Iterator["AudioFrame"]) -> Iterator["AudioFrame"]:
    """Into long ones. A call of the resampler costs more than decoding a codec's frame does."""
    import av

    waiting = av.AudioFifo()
    for frame in frames:
        frame.pts = None  # or a gap would be refused
        waiting.write(frame)
        if waiting.samples >= BLOCK_FRAMES:
            yield cast("AudioFrame", waiting.read())
    if waiting.samples:
        yield cast("AudioFrame", waiting.read())


@contextmanager
def _watching_log(name: str) -> Iterator[None]:
    import av.logging

    with ffmpeg_errors_logged(), av.logging.Capture() as log:
        yield
    if any(LOGGED_DAMAGE.search(message) for _level, _source, message in log):
        raise TruncatedError(name, UNDECODABLE)

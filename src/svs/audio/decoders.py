"""The two decoders: libsndfile for plain samples, FLAC and Vorbis, FFmpeg for the rest.

Both are handed an open file and never its name, so an extension cannot mislead them.
"""

import os
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import BinaryIO

import soundfile

from svs.audio import Samples, ffmpeg
from svs.audio.limits import NotAudioError, TruncatedError, UnknownFormatError
from svs.audio.truncation import after_id3_tags, mp3_seconds, ogg_streams, read_at

LIBSNDFILE_MAGIC = {b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b".snd", b"OggS"}
COUNTED_CODECS = {"flac", "wavpack", "ape"}  # in their own containers, these state their exact length

Blocks = Generator[Samples, None, None]


@dataclass(frozen=True)
class Header:
    """The properties of a file's first audio stream, and the function that decodes it."""

    rate: int
    channels: int
    frames: int  # 0 where it is not known
    exact: bool  # `frames` is a count and not an estimate
    decode: Callable[[BinaryIO, "Header", str], Blocks]
    has_junk: bool = False  # bytes between frames are no sign of damage


def read_header(file: BinaryIO, name: str) -> Header:
    if read_at(file, 0, 4) in LIBSNDFILE_MAGIC or read_at(file, after_id3_tags(file), 4) == b"fLaC":
        try:
            with _sound_file(file) as sound:
                if _suits_libsndfile(sound, file):
                    return Header(sound.samplerate, sound.channels, sound.frames, True, _libsndfile)
        except soundfile.SoundFileError:
            pass
    return _probe(file, name)


def read_speakers(file: BinaryIO, name: str) -> list[str]:
    """FFmpeg's name for the speaker of each channel."""
    try:
        with ffmpeg.open_container(file, name) as container:
            return [channel.name for channel in container.streams.audio[0].layout.channels]
    except NotAudioError:  # a form that only libsndfile reads
        return []


def _suits_libsndfile(sound: soundfile.SoundFile, file: BinaryIO) -> bool:
    if not 0 < sound.frames < 2**62:  # a file that was written to a pipe
        return False
    if sound.subtype == "VORBIS":  # only libsndfile gets the length right; it lacks chaining and surround
        return sound.channels <= 2 and ogg_streams(file) == 1
    return sound.subtype.startswith(("PCM", "FLOAT", "DOUBLE"))


class _Tail:
    """A file from `start` on, with the methods that soundfile calls."""

    def __init__(self, file: BinaryIO, start: int) -> None:
        self._file = file
        self._start = start
        file.seek(start)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset + self._start * (whence == os.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        return self._file.tell() - self._start

    def read(self, count: int) -> bytes:
        return self._file.read(count)


def _sound_file(file: BinaryIO) -> soundfile.SoundFile:
    start = after_id3_tags(file)
    if start:
        return soundfile.SoundFile(_Tail(file, start))
    return soundfile.SoundFile(os.dup(ffmpeg.rewound(file)))  # a copy: libsndfile closes it when it fails


def _libsndfile(file: BinaryIO, header: Header, name: str) -> Blocks:
    try:
        with _sound_file(file) as sound:
            while len(block := sound.read(ffmpeg.BLOCK_FRAMES, dtype="float32", always_2d=True)):
                yield block.T
    except soundfile.SoundFileError as error:
        raise TruncatedError(name, ffmpeg.UNDECODABLE) from error


def _probe(file: BinaryIO, name: str) -> Header:
    with ffmpeg.open_container(file, name) as container:
        stream = next(iter(container.streams.audio), None)
        if stream is not None and stream.codec_context is None:
            raise UnknownFormatError(name)
        if stream is None or not stream.rate or not stream.channels:
            raise NotAudioError(f"{name} has no sound track. Choose a file that has one.")
        codec = stream.codec_context.codec.canonical_name
        if container.format.name == codec == "mp3":
            frames = round(mp3_seconds(file, name) * stream.rate)
            return Header(stream.rate, stream.channels, frames, False, _ffmpeg, has_junk=True)
        frames = ffmpeg.stated_frames(stream)
        exact = codec in COUNTED_CODECS and container.format.name in ("flac", "wv", "ape") and frames > 0
        return Header(stream.rate, stream.channels, frames, exact, _ffmpeg)


def _ffmpeg(file: BinaryIO, header: Header, name: str) -> Blocks:
    with ffmpeg.open_container(file, name) as container:
        yield from ffmpeg.decode(container.streams.audio[0], name, has_junk=header.has_junk)

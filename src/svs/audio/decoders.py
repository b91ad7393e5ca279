"""The two decoders: libsndfile for plain samples, FLAC and Vorbis, FFmpeg for the rest.

Both are handed an open file and never its name, so an extension cannot mislead them, and FFmpeg is allowed
no way to open another file or an address.
"""

import json
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import soundfile

from svs.audio import Samples
from svs.audio.ffmpeg import find_ffmpeg
from svs.audio.limits import NotAudioError, TruncatedError
from svs.audio.truncation import after_id3_tags, mp3_seconds, ogg_streams, read_at

# Formats that hold audio themselves. Playlists and the like only point at other files.
CONTAINERS = "aac,ac3,aiff,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,ogg,w64,wav,wv"
LIBSNDFILE_MAGIC = {b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b".snd", b"OggS"}
COUNTED_CODECS = {"flac", "wavpack", "ape"}  # in their own containers, these state their exact length
ENDED_EARLY = re.compile(rb"ended prematurely|partial file|packet corrupt|CRC mismatch", re.IGNORECASE)
BLOCK_FRAMES = 2**16
PROBE_SECONDS = 30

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
    layout: str = ""  # FFmpeg's name for the speakers, where the file names them and FFmpeg decodes it


def read_header(file: BinaryIO, name: str) -> Header:
    if read_at(file, 0, 4) in LIBSNDFILE_MAGIC or read_at(file, after_id3_tags(file), 4) == b"fLaC":
        try:
            with _sound_file(file) as sound:
                if _suits_libsndfile(sound, file):
                    return Header(sound.samplerate, sound.channels, sound.frames, True, _libsndfile)
        except soundfile.SoundFileError:
            pass
    return _probe(file, name)


def from_stdin() -> list[str]:
    """FFmpeg's options to read the file that is its standard input, and to seek in it."""
    # Before version 6, only CONTAINERS keeps it from opening another file.
    protocol, address = ("fd", "fd:") if find_ffmpeg().has_fd_protocol else ("file", "/dev/stdin")
    return ["-v", "error", "-protocol_whitelist", protocol, "-format_whitelist", CONTAINERS, "-i", address]


def read_layout(file: BinaryIO, name: str) -> str:
    """FFmpeg's name for the speakers of the file's channels, or "" if it names none."""
    try:
        return _probe(file, name).layout
    except NotAudioError:  # a form that only libsndfile reads
        return ""


def _suits_libsndfile(sound: soundfile.SoundFile, file: BinaryIO) -> bool:
    if not 0 < sound.frames < 2**62:  # a file that was written to a pipe
        return False
    if sound.subtype == "VORBIS":  # only libsndfile gets the length right; it lacks chaining and surround
        return sound.channels <= 2 and ogg_streams(file) == 1
    return sound.subtype.startswith(("PCM", "FLOAT", "DOUBLE"))


def rewound(file: BinaryIO) -> int:
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    return file.fileno()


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
    return soundfile.SoundFile(os.dup(rewound(file)))  # a copy, as libsndfile closes it when it fails


def _libsndfile(file: BinaryIO, header: Header, name: str) -> Blocks:
    try:
        with _sound_file(file) as sound:
            while len(block := sound.read(BLOCK_FRAMES, dtype="float32", always_2d=True)):
                yield block.T
    except soundfile.SoundFileError as error:
        raise TruncatedError(name, "it cannot be decoded to its end") from error


def _probe(file: BinaryIO, name: str) -> Header:
    entries = "stream=codec_name,sample_rate,channels,channel_layout,duration:format=format_name"
    options = ["-select_streams", "a:0", "-show_entries", entries, "-of", "json"]
    command = [find_ffmpeg().ffprobe, *from_stdin(), *options]
    try:
        done = subprocess.run(command, stdin=rewound(file), capture_output=True, timeout=PROBE_SECONDS)
    except subprocess.TimeoutExpired:
        raise NotAudioError(f"{name} takes too long to open. Export it again as WAV or FLAC.") from None
    if b"moov atom not found" in done.stderr:
        raise TruncatedError(name, "its index is missing")
    if done.returncode:
        raise NotAudioError(f"{name} is not audio in a format that svs reads. Export it as WAV or FLAC.")
    found = json.loads(done.stdout)
    stream = (found["streams"] or [{}])[0]
    container = found["format"]["format_name"]
    rate = int(stream.get("sample_rate", 0))
    channels = stream.get("channels", 0)
    if not rate or not channels:
        raise NotAudioError(f"{name} has no sound track. Choose a file that has one.")
    codec = stream.get("codec_name")
    seconds = float(stream.get("duration", 0))
    if container == codec == "mp3":
        return Header(rate, channels, round(mp3_seconds(file, name) * rate), False, _ffmpeg, has_junk=True)
    exact = codec in COUNTED_CODECS and container in ("flac", "wv", "ape") and seconds > 0
    layout = stream.get("channel_layout", "") if channels > 2 else ""
    return Header(
        rate, channels, round(seconds * rate), exact, _ffmpeg, layout=layout.removeprefix("unknown")
    )


def _ffmpeg(file: BinaryIO, header: Header, name: str) -> Blocks:
    # Given only their number, FFmpeg would remix the channels for its default speakers.
    speakers = ["-ch_layout", header.layout] if header.layout else ["-ac", str(header.channels)]
    layout = ["-ar", str(header.rate), *speakers]
    strict_flags = [] if header.has_junk else ["-xerror"]
    output = ["-map", "0:a:0", *layout, "-f", "f32le", "-"]
    command = [find_ffmpeg().ffmpeg, "-nostdin", *strict_flags, *from_stdin(), *output]
    # In a group of its own, so that a Ctrl-C which drains the server does not cut a song short.
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            command, stdin=rewound(file), stdout=subprocess.PIPE, stderr=log, process_group=0
        ) as process,
    ):
        assert process.stdout
        try:
            while len(raw := process.stdout.read(BLOCK_FRAMES * header.channels * 4)) >= header.channels * 4:
                count = len(raw) // (header.channels * 4) * header.channels
                yield np.frombuffer(raw, "<f4", count).reshape(-1, header.channels).T
            process.wait()
        finally:
            process.kill()  # when the reader stopped early
        error_output = read_at(log, 0, 2**16)
    if process.returncode or ENDED_EARLY.search(error_output):
        raise TruncatedError(name, "it cannot be decoded to its end")

"""MUSDB18, as the `musdb` package defines it: its stem files and its standard validation tracks."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ruamel.yaml import YAML

from svs.audio import Samples, ffmpeg
from svs.audio.limits import NotAudioError
from svs.audio.truncation import is_mp4
from svs.errors import UserError

if TYPE_CHECKING:
    from av import AudioStream

LICENCE = "MUSDB18 is for educational, non-commercial use only"
STEM_FILE_SUFFIXES = (".stem.mp4", ".stem.m4a")
INT16_FULL_SCALE = np.float32(2**15)
AAC_PADDING = 4096  # samples by which a whole stream may fall short of its header


@cache
def _setup() -> dict[str, Any]:
    """musdb's own definition of the data set, read without importing it, which needs FFmpeg's programs."""
    package = find_spec("musdb")
    assert package is not None
    return YAML(typ="safe").load(Path(str(package.origin)).with_name("configs") / "mus.yaml")


def validation_tracks() -> frozenset[str]:
    return frozenset(_setup()["validation_tracks"])


def streams() -> dict[str, int]:
    """Which stream of a stem file holds each stem and the mixture."""
    return dict(_setup()["stem_ids"])


def read_stream(path: Path, index: int) -> tuple[Samples, int]:
    """One stream of a stem file as `(channels, samples)`, and its rate. As in musdb, samples have 16 bits."""
    with path.open("rb") as file:
        if not is_mp4(file):
            raise _unreadable(path, "it is no MP4 file")
        try:
            with ffmpeg.open_container(file, path.name) as container:
                decodable = [each for each in container.streams.audio if each.codec_context is not None]
                if [each.index for each in decodable] != sorted(streams().values()):
                    raise _unreadable(path, "it does not hold a mixture and four stems")
                ffmpeg.skip_other_streams(decodable[index])
                return _decode_whole(decodable[index], path), decodable[index].rate
        except NotAudioError as error:
            raise _unreadable(path, "FFmpeg cannot open it") from error


def _decode_whole(stream: "AudioStream", path: Path) -> Samples:
    stated = ffmpeg.stated_frames(stream)
    blocks = []
    is_damaged = False
    try:
        for block in ffmpeg.decode(stream, path.name, "s16"):
            blocks.append(block)
    except NotAudioError:
        is_damaged = True
    decoded = sum(block.shape[-1] for block in blocks)
    if is_damaged or not decoded or decoded < stated - AAC_PADDING:
        raise _unreadable(path, f"only {decoded / stream.rate:.1f} s of {stated / stream.rate:.1f} s decode")
    samples = np.concatenate(blocks, axis=-1, out=np.empty((stream.channels, decoded), np.float32))
    samples /= INT16_FULL_SCALE
    return samples


def _unreadable(path: Path, cause: str) -> UserError:
    return UserError(f"{path} cannot be read as a stem file: {cause}. Copy or download it again.")

"""MUSDB18, as the `musdb` package defines it: its stem files and its standard validation tracks."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from svs.audio import Samples
from svs.audio.ffmpeg import ffmpeg_on_path
from svs.environment import detach_stdin
from svs.errors import UserError

LICENCE = "MUSDB18 is for educational, non-commercial use only"
STEM_FILE_SUFFIXES = (".stem.mp4", ".stem.m4a")
AAC_PADDING = 4096  # samples by which a whole stream may fall short of its header


@cache
def _setup() -> dict[str, Any]:
    """musdb's own definition of the data set, read without importing it, which needs FFmpeg on the PATH."""
    package = find_spec("musdb")
    assert package is not None
    return YAML(typ="safe").load(Path(str(package.origin)).with_name("configs") / "mus.yaml")


def validation_tracks() -> frozenset[str]:
    return frozenset(_setup()["validation_tracks"])


def streams() -> dict[str, int]:
    """Which stream of a stem file holds each stem and the mixture."""
    return dict(_setup()["stem_ids"])


def read_stream(path: Path, stream: int) -> tuple[Samples, int]:
    """One stream of a stem file as `(channels, samples)`, and its sample rate."""
    with ffmpeg_on_path(), detach_stdin():
        return _read_with_musdb(path, stream)


def _read_with_musdb(path: Path, stream: int) -> tuple[Samples, int]:
    import musdb.audio_classes

    with path.open("rb") as file:
        if file.read(8)[4:] != b"ftyp":  # FFmpeg would open whatever else it is, a playlist included
            raise _unreadable(path, "it is no MP4 file")
    try:
        track = musdb.audio_classes.Track(str(path), stem_id=stream)
        has_all_streams = track.info.audio_stream_idx() == sorted(streams().values())
        frames = track.audio if has_all_streams else None
    except IndexError:
        frames = None
    except Exception as error:  # stempeg raises arbitrary exception types, even Warning
        raise _unreadable(path, "FFmpeg cannot open it") from error
    if frames is None:
        raise _unreadable(path, "it does not hold a mixture and four stems")
    # When FFmpeg fails, musdb returns what came before and raises nothing.
    if not len(frames) or len(frames) < track.duration * track.rate - AAC_PADDING:
        raise _unreadable(path, f"only {len(frames) / track.rate:.1f} s of {track.duration:.1f} s decode")
    return np.ascontiguousarray(np.atleast_2d(frames.T), np.float32), track.rate


def _unreadable(path: Path, cause: str) -> UserError:
    return UserError(f"{path} cannot be read as a stem file: {cause}. Copy or download it again.")

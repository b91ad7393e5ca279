"""Which speaker each channel of surround sound is for, as the channel mask of WAV and FLAC files."""

import re
import struct
import subprocess
from functools import cache
from pathlib import Path

from svs.audio.ffmpeg import find_ffmpeg

# FFmpeg's names for the bits of the mask, the lowest first.
SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
HEADER_BYTES = 4096

_FLAC_TAG = "WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x{:08X}"
# libsndfile writes no tags but its own, so a comment of the same length is written and then replaced.
FLAC_PLACEHOLDER = "-" * (len(_FLAC_TAG.format(0)) - len("comment="))


def channel_mask(layout: str) -> int:
    """The mask for FFmpeg's name of a layout. It is 0, for no speakers, where a mask cannot describe it."""
    listed = re.search(r"\w+(\+\w+)+", layout)
    speakers = (listed[0] if listed else _named_layouts().get(layout, "")).split("+")
    if speakers != [speaker for speaker in SPEAKERS if speaker in speakers]:
        return 0
    return sum(1 << SPEAKERS.index(speaker) for speaker in speakers)


@cache
def _named_layouts() -> dict[str, str]:
    command = [find_ffmpeg().ffmpeg, "-nostdin", "-v", "error", "-layouts"]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return dict(re.findall(r"^(\S+) +(\w+(?:\+\w+)+)$", listing, re.MULTILINE))


def write_channel_mask(path: Path, mask: int) -> None:
    """Set the mask of an extensible WAV, or of a FLAC that was written with the placeholder."""
    with path.open("rb+") as file:
        header = file.read(HEADER_BYTES)
        if header.startswith(b"fLaC"):
            file.seek(header.index(FLAC_PLACEHOLDER.encode()) - len("comment="))
            file.write(_FLAC_TAG.format(mask).encode())
        else:
            file.seek(header.index(b"fmt ") + 28)
            file.write(struct.pack("<I", mask))

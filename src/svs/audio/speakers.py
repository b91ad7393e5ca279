"""Which speaker each channel of surround sound is for, as the channel mask of WAV and FLAC files."""

import struct
from pathlib import Path

# FFmpeg's names for the bits of the mask, the lowest first.
SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
HEADER_BYTES = 4096

_FLAC_TAG = "WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x{:08X}"
# libsndfile writes no tags but its own, so a comment of the same length is written and then replaced.
FLAC_PLACEHOLDER = "-" * (len(_FLAC_TAG.format(0)) - len("comment="))


def channel_mask(speakers: list[str]) -> int:
    """The mask for FFmpeg's names of speakers. It is 0, for none, where a mask cannot describe them."""
    if speakers != [speaker for speaker in SPEAKERS if speaker in speakers]:
        return 0
    return sum(1 << SPEAKERS.index(speaker) for speaker in speakers)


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

"""Which speaker each channel of surround sound is for, as the channel mask of WAV and FLAC files."""

import struct
from pathlib import Path

import numpy as np

from svs.audio import Samples

# FFmpeg's names for the bits of the mask, the lowest first.
SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
HEADER_BYTES = 4096
USUAL_MASKS = {6: 0x3F, 8: 0x63F}  # 5.1 and 7.1, for files that name no speakers

# What a speaker adds to the left and the right of a mixdown. Any other goes to its side at half the power.
HALF_POWER = 0.5**0.5
STEREO_GAINS = {"FL": (1.0, 0.0), "FR": (0.0, 1.0), "LFE": (0.0, 0.0)}

_FLAC_TAG = "WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x{:08X}"
# libsndfile writes no tags but its own, so a comment of the same length is written and then replaced.
FLAC_PLACEHOLDER = "-" * (len(_FLAC_TAG.format(0)) - len("comment="))


def channel_mask(speakers: list[str]) -> int:
    """The mask for FFmpeg's names of speakers. It is 0, for none, where a mask cannot describe them."""
    if speakers != [speaker for speaker in SPEAKERS if speaker in speakers]:
        return 0
    return sum(1 << SPEAKERS.index(speaker) for speaker in speakers)


def stereo_gains(channels: int, mask: int) -> Samples:
    """The `(channels, 2)` matrix that mixes surround sound down, scaled so that it cannot raise the peak."""
    if mask.bit_count() != channels:
        mask = USUAL_MASKS.get(channels, 0)
    speakers = [speaker for bit, speaker in enumerate(SPEAKERS) if mask >> bit & 1] or ["FC"] * channels
    gains = np.array([_stereo_gain(speaker) for speaker in speakers], np.float32)
    return gains / gains.sum(axis=0).max()


def _stereo_gain(speaker: str) -> tuple[float, float]:
    if speaker in STEREO_GAINS:
        return STEREO_GAINS[speaker]
    return 0.0 if "R" in speaker else HALF_POWER, 0.0 if "L" in speaker else HALF_POWER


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

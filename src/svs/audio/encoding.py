"""The formats that audio is written in, and what each can hold."""

from dataclasses import dataclass
from typing import Literal

from svs.errors import UserError

Format = Literal["wav", "flac", "mp3"]
Depth = Literal["int16", "int24", "float32"]
ClipMode = Literal["float", "rescale", "clamp"]

BITS = {"int16": 16, "int24": 24, "float32": 32}
MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
MAX_CHANNELS = {"flac": 8, "mp3": 2}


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

    def check(self, name: str, rate: int, channels: int) -> None:
        """Refuse audio that this format could hold only at another rate or with fewer channels."""
        if channels > MAX_CHANNELS.get(self.format, channels):
            raise UserError(
                f"{self.format.upper()} cannot hold the {channels} channels of {name}. Ask for WAV."
            )
        if self.format == "mp3" and rate not in MP3_RATES:
            raise UserError(f"MP3 cannot hold the {rate} Hz of {name}. Ask for WAV or FLAC.")

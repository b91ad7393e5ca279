"""Bringing audio within what MP3 can hold: two channels, at one of nine rates."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from svs.audio import Samples
from svs.audio.speakers import stereo_gains

MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
MP3_CHANNELS = 2


def mp3_rate(rate: int) -> int:
    """The lowest rate of MP3 that loses nothing. Above them all, 44.1 kHz for its multiples, else 48 kHz."""
    if rate <= MP3_RATES[-1]:
        return min(allowed for allowed in MP3_RATES if allowed >= rate)
    return 44_100 if rate % 44_100 == 0 else 48_000


def mp3_changes(rate: int, channels: int) -> list[str]:
    """What `mp3_blocks` does to such audio, for the user."""
    changes = []
    if mp3_rate(rate) != rate:
        changes.append(f"MP3 cannot hold {rate} Hz, so the stems are resampled to {mp3_rate(rate)} Hz.")
    if channels > MP3_CHANNELS:
        changes.append(f"MP3 cannot hold {channels} channels, so the stems are mixed down to stereo.")
    return changes


def mp3_blocks(
    blocks: Iterable[Samples], rate: int, channels: int, channel_mask: int | None
) -> Iterable[Samples]:
    """`(samples, channels)` blocks at `mp3_rate(rate)`, with at most two channels."""
    if channels > MP3_CHANNELS:
        gains = stereo_gains(channels, channel_mask or 0)
        blocks = (block @ gains for block in blocks)
    if mp3_rate(rate) == rate:
        return blocks
    return _resampled(blocks, rate, min(channels, MP3_CHANNELS))


def _resampled(blocks: Iterable[Samples], rate: int, channels: int) -> Iterator[Samples]:
    stream = soxr.ResampleStream(rate, mp3_rate(rate), channels)
    frames = 0
    for block in blocks:
        resampled = stream.resample_chunk(block)
        frames += len(resampled)
        yield resampled
    rest = stream.resample_chunk(np.zeros((0, channels), np.float32), last=True)
    # A few samples may resample to none, and an MP3 of none cannot be read.
    yield rest if frames or len(rest) else np.zeros((1, channels), np.float32)

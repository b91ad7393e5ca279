"""Detecting defects in a song's audio. Every array is `(channels, samples)`."""

from collections.abc import Mapping

import numpy as np

from svs.audio import Samples

SILENCE = 1e-4  # a peak of −80 dB: dither at most
FULL_SCALE = 0.999
CLIPPED_SHARE = 1e-4
AGREEMENT_DB = {False: -30.0, True: -12.0}  # by whether a codec's noise is part of the difference
LAG_EXCERPT_SECONDS = 10
ENVELOPE_POINTS = 64


def is_silent(samples: Samples) -> bool:
    return bool(max(samples.max(), -samples.min()) < SILENCE)


def clipped_samples(samples: Samples) -> int:
    """How many samples lie in flat runs at full scale, or 0 if too few to matter. Float audio may pass 1."""
    if max(samples.max(), -samples.min()) < FULL_SCALE:
        return 0
    middle = samples[:, 1:-1]
    flat = (middle == samples[:, :-2]) & (middle == samples[:, 2:]) & (np.abs(middle) >= FULL_SCALE)
    count = int(flat.sum())
    return count if count > CLIPPED_SHARE * samples.size else 0


def _dot(first: Samples, second: Samples) -> float:
    return float(np.einsum("cs,cs->", first, second, dtype=np.float64)) + 1e-12


def difference_db(whole: Samples, summed: Samples) -> float:
    """The level of the difference, relative to `whole`."""
    difference = whole - summed
    return float(10 * np.log10(_dot(difference, difference) / _dot(whole, whole)))


def signals_match(whole: Samples, summed: Samples, lossy: bool) -> bool:
    return difference_db(whole, summed) < AGREEMENT_DB[lossy] or is_silent(whole - summed)


def projection_gain(part: Samples, whole: Samples) -> float:
    """The gain of `part` within `whole`: about 1 if it was added as it is, about 0 if not at all."""
    return _dot(part, whole) / _dot(part, part)


def level_warnings(stems: Mapping[str, Samples], mixture: Samples) -> list[str]:
    return [
        f"the mixture holds {stem} at {gain:.2f} times its level, so subtracting it leaves some behind"
        for stem, samples in stems.items()
        if not is_silent(samples) and abs((gain := projection_gain(samples, mixture)) - 1) > 0.2
    ]


def misalignment_warnings(stems: Mapping[str, Samples], mixture: Samples, rate: int) -> list[str]:
    lags = {stem: _lag(samples, mixture, rate) for stem, samples in stems.items() if not is_silent(samples)}
    return [
        f"{stem} is out of step: {abs(lag):,} samples ({1000 * abs(lag) / rate:.1f} ms) "
        f"{'behind' if lag > 0 else 'ahead of'} the mixture"
        for stem, lag in lags.items()
        if lag
    ]


def _lag(stem: Samples, mixture: Samples, rate: int) -> int:
    """The samples by which `stem` comes later than in `mixture`, around its loudest moment. 0 if unclear."""
    channel, loudest = np.unravel_index(np.abs(stem).argmax(), stem.shape)
    length = min(LAG_EXCERPT_SECONDS * rate, stem.shape[1])
    start = np.clip(loudest - length // 2, 0, stem.shape[1] - length)
    size = 2 << length.bit_length()
    own, mixed = (
        np.fft.rfft(x[channel, start : start + length] * np.hanning(length), size) for x in (stem, mixture)
    )
    cross = own * mixed.conj()
    # With every frequency weighted alike, a sustained note gives one peak, not one per period.
    match = np.abs(np.fft.irfft(cross / (np.abs(cross) + 1e-12)))
    best = int(match.argmax())
    clear = match[best] > max(1.5 * match[0], 20 * match.std())
    return (best + size // 2) % size - size // 2 if clear else 0


def loudness_envelope(samples: Samples) -> list[float]:
    """The loudness over time, with mean 0 and norm 1. It survives a change of codec, rate or gain."""
    if samples.shape[1] < ENVELOPE_POINTS:
        return [0.0] * ENVELOPE_POINTS
    pieces = np.array_split(samples, ENVELOPE_POINTS, axis=1)
    loudness = np.sqrt([_dot(piece, piece) / piece.size for piece in pieces])
    loudness -= loudness.mean()
    return (loudness / (np.linalg.norm(loudness) + 1e-12)).round(4).tolist()

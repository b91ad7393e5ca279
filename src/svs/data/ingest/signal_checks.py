"""Measuring a song's audio. Arrays are `(channels, samples)` unless a docstring says otherwise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import EllipsisType
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from svs.audio import Samples
from svs.audio.convert import delay, fit_length, resample

SILENCE = 1e-4  # a peak of −80 dB: dither at most
FULL_SCALE = 0.999
CLIPPED_SHARE = 1e-4
AGREEMENT_DB = {False: -30.0, True: -12.0}  # by whether a codec's noise is part of the difference
LAG_EXCERPT_SECONDS = 10
ANALYSIS_RATE = 4000  # most of music's energy lies below 2 kHz, where codecs also change it least
MIN_SECONDS = 0.2  # shorter audio resembles anything
BLEED_GAIN = 0.1  # -20 dB
MIN_CORRELATION = 0.05
COPY_CORRELATION = 0.98
OVERLAP_STANDARD_ERRORS = 12

FRAME_SECONDS = 0.064
CELL_FRAMES = 8
CELL_BINS = 8
MAX_SEGMENTS = 96
BLOCK = 2**17
TINY = 1e-12  # of energy, so that silence divides by silence


def blocks_of(samples: Samples) -> list[tuple[EllipsisType, slice]]:
    """Indices of short stretches of `(..., samples)`, whose temporary arrays stay in the cache."""
    return [np.s_[..., start : start + BLOCK] for start in range(0, samples.shape[-1], BLOCK)]


def _stays_below(samples: Samples, level: float) -> bool:
    return all(max(samples[block].max(), -samples[block].min()) < level for block in blocks_of(samples))


def is_silent(samples: Samples) -> bool:
    return _stays_below(samples, SILENCE)


def clipped_samples(samples: Samples) -> int:
    """How many samples lie in flat runs at full scale, or 0 if too few to matter. Float audio may pass 1."""
    if _stays_below(samples, FULL_SCALE):
        return 0
    middle = samples[:, 1:-1]
    flat = (middle == samples[:, :-2]) & (middle == samples[:, 2:]) & (np.abs(middle) >= FULL_SCALE)
    count = int(flat.sum())
    return count if count > CLIPPED_SHARE * samples.size else 0


def _dot(first: Samples, second: Samples) -> float:
    return float(np.einsum("cs,cs->", first, second, dtype=np.float64))


def difference_db(whole: Samples, summed: Samples) -> float:
    """The level of the difference, relative to `whole`."""
    energy = sum(_dot(difference, difference) for difference in _differences(whole, summed))
    return float(10 * np.log10((energy + TINY) / (_dot(whole, whole) + TINY)))


def _differences(whole: Samples, summed: Samples) -> Iterator[Samples]:
    return (whole[block] - summed[block] for block in blocks_of(whole))


def signals_match(whole: Samples, summed: Samples, lossy: bool) -> bool:
    is_same = all(map(is_silent, _differences(whole, summed)))
    return is_same or difference_db(whole, summed) < AGREEMENT_DB[lossy]


def projection_gain(part: Samples, whole: Samples) -> float:
    """The gain of `part` within `whole`: about 1 if it was added as it is, about 0 if not at all."""
    return (_dot(part, whole) + TINY) / (_dot(part, part) + TINY)


def analysis_signal(samples: Samples, rate: int) -> Samples:
    """`(samples,)`: in mono at `ANALYSIS_RATE`, so that audio of any format compares, and cheaply."""
    return resample(samples.mean(axis=0), rate, ANALYSIS_RATE)


def bass_share_db(signal: Samples) -> float:
    """The share of an analysis signal's energy that lies from 20 to 80 Hz, where no voice sings."""
    power = np.abs(fft.rfft(signal)) ** 2
    frequencies = fft.rfftfreq(len(signal), 1 / ANALYSIS_RATE)
    bass = power[(frequencies >= 20) & (frequencies <= 80)].sum()
    return float(10 * np.log10(bass / (power.sum() + 1e-20) + 1e-9))


def misalignment_warnings(stems: Mapping[str, Samples], mixture: Samples, rate: int) -> list[str]:
    lags = {stem: find_lag(samples, mixture, rate) for stem, samples in stems.items()}
    return [describe_lag(stem, lag, rate) for stem, lag in lags.items() if lag]


def describe_lag(stem: str, lag: float, rate: int) -> str:
    return (
        f"{stem} is out of step: {round(abs(lag), 1):,} samples ({1000 * abs(lag) / rate:.1f} ms) "
        f"{'behind' if lag > 0 else 'ahead of'} the mixture"
    )


def find_lag(part: Samples, whole: Samples, rate: int) -> int:
    """The samples by which `part` comes later than in `whole`, around its loudest moment. 0 if unclear."""
    if is_silent(part):
        return 0
    channel, loudest = np.unravel_index(np.abs(part).argmax(), part.shape)
    length = min(LAG_EXCERPT_SECONDS * rate, part.shape[1])
    start = np.clip(loudest - length // 2, 0, part.shape[1] - length)
    size = fft.next_fast_len(2 * length, real=True)
    window = np.hanning(length).astype(np.float32)
    own, mixed = (fft.rfft(x[..., start : start + length] * window, size) for x in (part[channel], whole))
    cross = own * mixed.conj()
    # With every frequency weighted alike, a sustained note gives one peak, not one per period.
    matches = np.abs(fft.irfft(cross / (np.abs(cross) + 1e-12), size))
    match = matches[matches.max(axis=1).argmax()]  # of any channel, since they may be swapped
    best = int(match.argmax())
    clear = match[best] > max(1.5 * match[0], 20 * match.std())
    return (best + size // 2) % size - size // 2 if clear else 0


@dataclass(frozen=True)
class CrossSpectrum:
    """Two signals' energies and their product, in cells of about 0.3 s by 125 Hz: `(segments, bands)`.

    Where the rest of `whole` is quiet, a cell shows exactly how `part` went into it. Only segments in which
    `part` plays are taken, and at most `MAX_SEGMENTS`, so a long song costs little more than a short one.
    """

    part: np.ndarray
    whole: np.ndarray
    cross: np.ndarray  # complex

    @classmethod
    def of(cls, part: Samples, whole: Samples, rate: int) -> Self:
        """Both are `(samples,)`, of one length."""
        hop = CELL_BINS * fft.next_fast_len(round(FRAME_SECONDS * rate / 2 / CELL_BINS), real=True)
        length = (CELL_FRAMES + 1) * hop
        count = max(len(part) // length, 1)
        own, mixed = (fit_length(x, count * length).reshape(count, length) for x in (part, whole))
        energy = np.einsum("sn,sn->s", own, own)
        playing = np.flatnonzero(energy >= 1e-3 * energy.max())
        chosen = playing[:: -(-len(playing) // MAX_SEGMENTS)]
        window = np.hanning(2 * hop).astype(np.float32)
        first, second = (
            fft.rfft(sliding_window_view(x[chosen], 2 * hop, axis=1)[:, ::hop] * window)[..., :hop]
            for x in (own, mixed)
        )

        def cells(values: np.ndarray) -> np.ndarray:
            grouped = values.reshape(len(chosen), CELL_FRAMES, -1, CELL_BINS)
            return grouped.sum(axis=1).sum(axis=-1, dtype=np.result_type(values, np.float64))

        part_energy, whole_energy = (cells(x.real**2 + x.imag**2) + 1e-12 for x in (first, second))
        return cls(part_energy, whole_energy, cells(second * first.conj()))

    def residual(self, gain: float) -> np.ndarray:
        """Each cell's energy of `whole - gain * part`, but no less than rounding would leave."""
        return np.maximum(self.whole - 2 * gain * self.cross.real + gain**2 * self.part, 1e-5 * self.whole)

    def gain(self) -> tuple[float, float]:
        """The gain of `part` within `whole`, and its standard error.

        Unlike a least-squares fit, it is not misled by a voice that happens to follow the instruments.
        """
        gains = self.cross.real / self.part
        coherence = np.minimum(gains * self.cross.real / self.whole, 1 - 1e-5)
        first_guess = weighted_median(gains, coherence / (1 - coherence))
        precision = self.part / self.residual(first_guess)
        error = (CELL_FRAMES * CELL_BINS / 2 * precision.sum()) ** -0.5  # overlapping windows count half
        return weighted_median(gains, precision), float(error)


@dataclass(frozen=True)
class Overlap:
    """One of two signals holds the other."""

    second_holds_first: bool
    gain: float  # of the one that is held
    lag: int  # samples by which the one that is held is behind
    correlation: float


def find_overlap(first: Samples, second: Samples) -> Overlap | None:
    """Whether one of two analysis signals of one length holds the other, at any level, delay and polarity."""
    if len(first) < MIN_SECONDS * ANALYSIS_RATE:
        return None
    lag = find_lag(first[None], second[None], ANALYSIS_RATE)
    moved = delay(first, -lag)
    correlation = float(moved @ second / (np.linalg.norm(moved) * np.linalg.norm(second) + 1e-12))
    if abs(correlation) < MIN_CORRELATION:
        return None
    forward = CrossSpectrum.of(moved, second, ANALYSIS_RATE)
    backward = CrossSpectrum.of(second, moved, ANALYSIS_RATE)
    is_forward = abs(correlation) > 0.999 or _follows_part(forward) >= _follows_part(backward)
    cells = forward if is_forward else backward
    gain, error = cells.gain()
    # Two steady notes of one pitch correlate too, but only in their own few cells.
    is_broad = np.mean(cells.cross.real * gain > 0) >= 0.6 or abs(correlation) >= COPY_CORRELATION
    if abs(gain) < OVERLAP_STANDARD_ERRORS * error or not is_broad:
        return None
    return Overlap(is_forward, gain, lag if is_forward else -lag, correlation)


def _follows_part(cells: CrossSpectrum) -> float:
    """The product of two signals rises and falls with the energy of the one that the other holds."""
    product = np.sqrt(np.abs(cells.cross.real))
    energy = np.sqrt(cells.part)
    return float((product * energy).sum() / (np.linalg.norm(product) * np.linalg.norm(energy) + 1e-12))


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = values.argsort(axis=None)
    totals = weights.ravel()[order].cumsum()
    return float(values.ravel()[order[np.searchsorted(totals, totals[-1] / 2)]])

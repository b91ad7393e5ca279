"""BSS Eval v4 from its equations (Vincent et al. 2006; Stöter et al. 2018).

Two filters are fitted to each estimate over the whole song: one from its own reference, one from all the
references. In each window they give `own` and `every`, what those references explain of the estimate, and:

    SDR = |reference|² / |estimate − reference|²        SIR = |own|²   / |every − own|²
    ISR = |reference|² / |own − reference|²             SAR = |every|² / |estimate − every|²

Only energies are wanted, so by Parseval's theorem a window never has to leave the frequency domain.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import lapack

from svs.audio import Samples
from svs.evaluation.metrics.sdr import decibels, non_silent_windows

TAPS = 512
FFT_SIZE = 4096
HOP = FFT_SIZE - TAPS
BLOCKS_AT_ONCE = 16


def bss_eval(references: Sequence[Samples], estimates: Sequence[Samples], rate: int) -> np.ndarray:
    """`(4, stems, windows)`: SDR, SIR, SAR and ISR, NaN where any reference or estimate is silent."""
    stems = len(references)
    (channels, length) = references[0].shape
    rows = [row for samples in (*references, *estimates) for row in samples]
    count = stems * channels
    window = min(rate, length)
    size = 2 * fft.next_fast_len((window + TAPS) // 2, real=True)  # even, with room for the filters' tails

    reference_corr, estimate_corr = np.split(correlate(rows[:count], rows[count:]), 2, axis=1)
    parts = [slice(first, first + channels) for first in range(0, count, channels)]
    from_all = fft.rfft(fit_filters(reference_corr, estimate_corr), size)
    from_own = [
        fft.rfft(fit_filters(reference_corr[part, part], estimate_corr[part, part]), size) for part in parts
    ]

    scored = np.all([non_silent_windows(samples, rate) for samples in (*references, *estimates)], axis=0)
    signals, errors = np.ones((2, 4, stems, len(scored)))
    for index in np.flatnonzero(scored).tolist():
        reference_spectra, estimate_spectra = np.split(
            fft.rfft(padded(rows, index * window, window, size), overwrite_x=True), 2
        )
        for stem, part in enumerate(parts):
            reference = reference_spectra[part]
            estimate = estimate_spectra[part]
            own = _filtered(reference, from_own[stem])
            every = _filtered(reference_spectra, from_all[:, part])
            level = _energy(reference)
            signals[:, stem, index] = level, _energy(own), _energy(every), level
            pairs = (estimate, reference), (every, own), (estimate, every), (own, reference)
            errors[:, stem, index] = [_energy(first - second) for first, second in pairs]
    return np.where(scored, decibels(signals, errors), np.nan)


def _filtered(spectra: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """`(inputs, bins)` through `(inputs, outputs, bins)`, to `(outputs, bins)`."""
    total = filters[0] * spectra[0]
    for response, spectrum in zip(filters[1:], spectra[1:], strict=True):
        total += response * spectrum
    return total


def _energy(spectra: np.ndarray) -> float:
    """In proportion to the energy of the signals. All bins but the first and the last stand for two."""
    ends = spectra[:, :: spectra.shape[1] - 1]
    return 2 * np.vdot(spectra, spectra).real - np.vdot(ends, ends).real


# BSS Eval's least squares: the short filters that best turn the references into an estimate.
# Signals are lists of equally long rows, so that the channels of several stems are combined without a copy.


def correlate(references: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> np.ndarray:
    """`[i, j, lag]` is the sum over n of `references[i][n] * rows[j][n + lag]`, for lags below `TAPS`.

    `rows` are the references, then the others. The sums are taken block by block in the frequency domain,
    so the memory used does not grow with the song.
    """
    rows = [*references, *others]
    length = len(references[0])
    total = np.zeros((len(references), len(rows), FFT_SIZE // 2 + 1), np.complex128)
    for start in range(0, length, BLOCKS_AT_ONCE * HOP):
        blocks = min(BLOCKS_AT_ONCE, -((start - length) // HOP))
        span = padded(rows, start, blocks * HOP + TAPS, blocks * HOP + TAPS)
        overlapping = sliding_window_view(span, FFT_SIZE, axis=-1)[:, ::HOP]  # each overlaps the next by TAPS
        early = fft.rfft(overlapping[: len(references), :, :HOP], FFT_SIZE).conj()
        late = fft.rfft(overlapping)
        for i, j in np.ndindex(total.shape[:2]):  # one pair's product stays in the cache
            total[i, j] += (early[i] * late[j]).sum(axis=0)
    return fft.irfft(total)[..., :TAPS]


def padded(rows: Sequence[np.ndarray], start: int, count: int, size: int) -> np.ndarray:
    """Up to `count` samples of each row from `start`, as float64 `(rows, size)` that ends in zeros."""
    span = np.zeros((len(rows), size))
    for target, row in zip(span, rows, strict=True):
        piece = row[start : start + count]
        target[: len(piece)] = piece
    return span


def fit_filters(among: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """The filters `(references, targets, TAPS)`, from the two parts of what `correlate` gives.

    `among` is `(references, references, TAPS)` and `towards` is `(references, targets, TAPS)`. One
    factorisation serves every target.
    """
    count, targets, _ = towards.shape
    # At unit energy a quiet reference is not mistaken for rounding. One that is silent keeps zero filters.
    energies = np.diagonal(among[..., 0])
    scale = np.divide(1, np.sqrt(energies), out=np.zeros(count), where=energies > 0)
    among = among * np.outer(scale, scale)[..., None]
    towards = towards * scale[:, None, None]
    right = towards.transpose(0, 2, 1).reshape(count * TAPS, targets)

    factor, failed = lapack.dpotrf(_gram(among).T, lower=True, overwrite_a=True, clean=False)
    if failed:
        # Singular, as when mono is saved as stereo: pivoting keeps the delayed references that add something.
        factor, order, rank, _ = lapack.dpstrf(_gram(among).T, lower=True, overwrite_a=True)
        kept = order[:rank] - 1
        solution = np.zeros_like(right)
        if rank:
            solution[kept] = lapack.dpotrs(factor[:rank, :rank], right[kept], lower=True)[0]
    else:
        solution = lapack.dpotrs(factor, right, lower=True)[0]
    return solution.reshape(count, TAPS, targets).transpose(0, 2, 1) * scale[:, None, None]


def _gram(among: np.ndarray) -> np.ndarray:
    """The inner products of every delayed reference with every other: a matrix of Toeplitz blocks."""
    lags = np.concatenate([among[..., ::-1], among.transpose(1, 0, 2)[..., 1:]], axis=-1)
    blocks = sliding_window_view(lags, TAPS, axis=-1)[:, :, ::-1]
    return blocks.transpose(0, 2, 1, 3).copy().reshape(len(among) * TAPS, -1)

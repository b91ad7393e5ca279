"""BSS Eval's least squares: the short filters that best turn the references into an estimate.

Signals are lists of equally long rows, so that the channels of several stems can be combined without a copy.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import lapack

TAPS = 512
FFT_SIZE = 8192
HOP = FFT_SIZE - TAPS
BLOCKS_AT_ONCE = 16


def correlate(references: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> np.ndarray:
    """`[i, j, lag]` is the sum over n of `references[i][n] * rows[j][n + lag]`, for lags below `TAPS`.

    `rows` are the references, then the others. The sums are taken block by block in the frequency domain,
    so the memory used does not grow with the song.
    """
    rows, length = [*references, *others], len(references[0])
    total = np.zeros((FFT_SIZE // 2 + 1, len(references), len(rows)), np.complex128)
    for start in range(0, length, BLOCKS_AT_ONCE * HOP):
        blocks = min(BLOCKS_AT_ONCE, -((start - length) // HOP))
        span = padded(rows, start, blocks * HOP + TAPS, blocks * HOP + TAPS)
        overlapping = sliding_window_view(span, FFT_SIZE, axis=-1)[:, ::HOP]  # each overlaps the next by TAPS
        early = fft.rfft(overlapping[: len(references), :, :HOP], FFT_SIZE).conj()
        total += early.transpose(2, 0, 1).copy() @ fft.rfft(overlapping).transpose(2, 1, 0).copy()
    return fft.irfft(total.transpose(1, 2, 0))[..., :TAPS]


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
    among, towards = among * np.outer(scale, scale)[..., None], towards * scale[:, None, None]
    right = towards.transpose(0, 2, 1).reshape(count * TAPS, targets)

    factor, failed = lapack.dpotrf(_gram(among).T, lower=True, overwrite_a=True, clean=False)
    if failed:
        # Singular, as when mono is saved as stereo: pivoting keeps the delayed references that add something.
        factor, order, rank, _ = lapack.dpstrf(_gram(among).T, lower=True, overwrite_a=True)
        kept, solution = order[:rank] - 1, np.zeros_like(right)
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

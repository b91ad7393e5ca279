"""BSS Eval v4 from its equations (Vincent et al. 2006; Stöter et al. 2018).

Two filters are fitted to each estimate over the whole song: one from its own reference, one from all the
references. In each window they give `own` and `every`, what those references explain of the estimate, and:

    SDR = |reference|² / |estimate − reference|²        SIR = |own|²   / |every − own|²
    ISR = |reference|² / |own − reference|²             SAR = |every|² / |estimate − every|²

Only energies are wanted, so by Parseval's theorem a window never has to leave the frequency domain.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from svs.audio import Samples
from svs.evaluation.metrics.projection import TAPS, correlate, fit_filters, padded
from svs.evaluation.metrics.windows import decibels, sounding


def bss_eval(references: Sequence[Samples], estimates: Sequence[Samples], rate: int) -> np.ndarray:
    """`(4, stems, windows)`: SDR, SIR, SAR and ISR, NaN where any reference or estimate is silent."""
    stems, (channels, length) = len(references), references[0].shape
    rows = [row for samples in (*references, *estimates) for row in samples]
    count, window = stems * channels, min(rate, length)
    size = 2 * fft.next_fast_len((window + TAPS) // 2, real=True)  # even, with room for the filters' tails

    reference_corr, estimate_corr = np.split(correlate(rows[:count], rows[count:]), 2, axis=1)
    parts = [slice(first, first + channels) for first in range(0, count, channels)]
    from_all = fft.rfft(fit_filters(reference_corr, estimate_corr), size)
    from_own = [
        fft.rfft(fit_filters(reference_corr[part, part], estimate_corr[part, part]), size) for part in parts
    ]

    scored = np.all([sounding(samples, rate) for samples in (*references, *estimates)], axis=0)
    signals, errors = np.ones((2, 4, stems, len(scored)))
    for index in np.flatnonzero(scored).tolist():
        reference_spectra, estimate_spectra = np.split(
            fft.rfft(padded(rows, index * window, window, size), overwrite_x=True), 2
        )
        for stem, part in enumerate(parts):
            reference, estimate = reference_spectra[part], estimate_spectra[part]
            own, every = _filtered(reference, from_own[stem]), _filtered(reference_spectra, from_all[:, part])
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

"""Subtracting one stem from a mixture that was mastered apart from it, to get the other stem.

The stem's delay, channel order, polarity and level are fitted to the mixture. Each is changed only on clear
evidence, so a stem that went into the mixture as it is stays the same, bit for bit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from svs.audio import Samples
from svs.audio.convert import delay
from svs.data.ingest import signal_checks
from svs.data.ingest.signal_checks import CELL_BINS, CELL_FRAMES, CrossSpectrum

GAIN_TOLERANCE = {False: 0.01, True: 0.03}  # by whether a codec's noise blurs the estimate
STANDARD_ERRORS = 5  # by which a gain must differ from 1 to be applied, and from 0 to count as present
MIN_GAIN = 0.05
MIN_FRACTION = 0.03  # of a sample
MAX_LEFTOVER = 0.02  # the share of the difference's energy that may still follow the subtracted stem


@dataclass(frozen=True)
class _Fit:
    lag: float  # samples by which the stem is behind the mixture
    swapped: bool
    moved: Samples  # the stem after those two are undone
    spectra: list[CrossSpectrum]  # this and the rest have one entry a channel
    gains: list[float]
    errors: list[float]

    @classmethod
    def of(cls, stem: Samples, mixture: Samples, rate: int, lag: float, swapped: bool) -> Self:
        moved = delay(stem[::-1] if swapped else stem, -lag)
        spectra = [CrossSpectrum.of(own, mixed, rate) for own, mixed in zip(moved, mixture, strict=True)]
        gains, errors = zip(*(spectrum.gain() for spectrum in spectra), strict=True)
        return cls(lag, swapped, moved, spectra, list(gains), list(errors))

    @property
    def cancellation_db(self) -> float:
        """By how much subtracting the stem lowers the mixture's average cell."""
        ratios = (cells.whole / cells.residual(g) for cells, g in zip(self.spectra, self.gains, strict=True))
        return float(np.mean([10 * np.log10(ratio).mean() for ratio in ratios]))

    def or_clearly_better(self, other: Self) -> Self:
        return other if other.cancellation_db > 1.05 * max(self.cancellation_db, 0) + 0.05 else self

    @property
    def is_present(self) -> bool:
        pairs = zip(self.gains, self.errors, strict=True)
        return any(abs(gain) > max(MIN_GAIN, 2 * STANDARD_ERRORS * error) for gain, error in pairs)

    def remaining_lag(self) -> float:
        """The fraction of a sample that is left, from how the phase turns with frequency."""
        cells, gain, _ = min(zip(self.spectra, self.gains, self.errors, strict=True), key=lambda x: x[2])
        bands = cells.cross.shape[1]
        radians = np.pi * (np.arange(bands) + 0.5) / bands
        coherence = np.minimum(np.abs(cells.cross) ** 2 / (cells.part * cells.whole), 0.999)
        lags = np.angle(cells.cross * np.sign(gain)) / radians
        return signal_checks.weighted_median(lags, radians**2 * coherence / (1 - coherence))


def subtract(
    name: str,
    stem: Samples,
    mixture: Samples,
    rate: int,
    lossy: bool,
    correct: bool,
    parts: dict[str, Samples],
) -> tuple[Samples, Samples, list[str]]:
    """The stem as the mixture holds it, the rest of the mixture, and warnings. All are `(channels, samples)`.

    Unless `correct`, the stem is subtracted as it is, and the warnings say what differs. The `parts` that
    add up to the stem are replaced by the same with its corrections.
    """
    if signal_checks.is_silent(stem) or stem.shape[1] < signal_checks.MIN_SECONDS * rate:
        return stem, mixture - stem, []
    fit = _best_fit(stem, mixture, rate)
    if not fit.is_present:
        warning = f"{name} cannot be found in the mixture, so their difference is no clean stem"
        return stem, mixture - stem, [warning]
    gains = [
        gain if abs(gain - 1) > max(GAIN_TOLERANCE[lossy], STANDARD_ERRORS * error) else 1.0
        for gain, error in zip(fit.gains, fit.errors, strict=True)
    ]
    differences = _describe(name, fit, gains, rate)
    if differences and not correct:
        return stem, mixture - stem, [f"{text}, so subtracting it leaves some behind" for text in differences]

    warnings = [f"{text}, which is corrected before subtracting it" for text in differences]
    levels = np.array(gains, np.float32)[:, None]
    fitted = fit.moved * levels
    for key, part in parts.items():
        parts[key] = delay(part[::-1] if fit.swapped else part, -fit.lag) * levels
    rest = mixture - fitted
    missing = round(fit.lag)
    if missing:  # moving the stem leaves one end of the mixture with nothing to subtract
        rest[:, slice(-missing, None) if missing > 0 else slice(-missing)] = 0
    if not signal_checks.is_silent(rest) and (share := _leftover(fit.spectra, gains)) > MAX_LEFTOVER:
        warnings.append(
            f"{name} and the mixture do not cancel: about {share:.0%} of their difference is still {name}. "
            "They may have been equalised or limited differently"
        )
    return fitted, rest, warnings


def _best_fit(stem: Samples, mixture: Samples, rate: int) -> _Fit:
    best = _Fit.of(stem, mixture, rate, 0, False)
    lag = signal_checks.find_lag(stem, mixture, rate)
    if lag:
        best = best.or_clearly_better(_Fit.of(stem, mixture, rate, lag, False))
    if len(stem) == 2:
        best = best.or_clearly_better(_Fit.of(stem, mixture, rate, lag, True))
    if best.is_present and MIN_FRACTION < abs(fraction := best.remaining_lag()) < 1.5:
        best = best.or_clearly_better(_Fit.of(stem, mixture, rate, best.lag + fraction, best.swapped))
    return best


def _describe(name: str, fit: _Fit, gains: list[float], rate: int) -> list[str]:
    found = [signal_checks.describe_lag(name, fit.lag, rate)] if fit.lag else []
    if fit.swapped:
        found.append(f"the mixture holds {name} with left and right swapped")
    if min(gains) < -MIN_GAIN:
        found.append(f"the mixture holds {name} with inverted polarity")
    if any(abs(abs(gain) - 1) > 0.005 for gain in gains):
        levels = " and ".join(dict.fromkeys(f"{abs(gain):.2f}" for gain in gains))
        found.append(f"the mixture holds {name} at {levels} times its level")
    return found


def _leftover(spectra: list[CrossSpectrum], gains: list[float]) -> float:
    """The share of the difference that a gain for each band, or for each moment, would still remove."""
    removable = np.zeros(2)
    total = 0.0
    for cells, gain in zip(spectra, gains, strict=True):
        cross = cells.cross - gain * cells.part
        residual = cells.residual(gain)
        for axis in (0, 1):  # cells count by their precision, as for the gain
            precision = (cells.part / residual).sum(axis)
            gain_errors = np.abs((cross / residual).sum(axis)) / precision
            by_chance = 1 / (CELL_FRAMES * CELL_BINS / 4 * precision)  # a note fills few of a cell's bins
            removable[axis] += ((gain_errors**2 - by_chance) * cells.part.sum(axis)).sum()
        total += residual.sum()
    return float(removable.max() / total)

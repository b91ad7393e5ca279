"""Which of a song's files are sums of others, hold others, or are copies: what their names cannot tell."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from svs.audio import Samples
from svs.audio.convert import delay, fit_length, resample
from svs.data.ingest import signal_checks
from svs.data.ingest.signal_checks import AGREEMENT_DB, ANALYSIS_RATE, BLEED_GAIN, COPY_CORRELATION
from svs.data.ingest.song_files import SongFile
from svs.data.stems import ACCOMPANIMENT, MIXTURE, VOCALS

MIN_TERM = 0.01  # the least amplitude, relative to a sum, at which a file counts as one of its terms
WHOLE_GAIN = 0.5  # from here on a file holds another whole, and not as bleed
POOR_COPY_CORRELATION = 0.9  # a codec at a low bit rate leaves more
LIKELY_COPY_CORRELATION = 0.5  # before its delay is undone
SMALLER = 0.7  # the size below which one lossy file may be a copy of another
SHOWN_FILES = 3


@dataclass(eq=False)
class _Recording:
    """One file, or the two sides of a stereo stem."""

    files: list[SongFile]
    signal: Samples  # `(samples,)` at the analysis rate

    @property
    def stem(self) -> str | None:
        return self.files[0].stem

    @property
    def label(self) -> str:
        return " with ".join(file.label for file in self.files)

    def reassign(self, stem: str | None, reason: str) -> None:
        for file in self.files:
            file.stem = stem
            file.notes.append(reason)


@dataclass(frozen=True)
class _Overlap:
    """`whole` holds `part`, at `gain`. `lag` is the samples by which `part` is behind."""

    whole: _Recording
    part: _Recording
    gain: float
    lag: int
    correlation: float


def poorer_copies(recordings: list[list[SongFile]]) -> dict[SongFile, SongFile]:
    """Each file that is another again, coded with loss or at a lower rate, with that other."""
    files = [file for file, *other_side in recordings if not other_side and file.part.stream is None]
    pairs = [(copy, original) for copy, original in permutations(files, 2) if _could_be_copy(copy, original)]
    analysed = {one.files[0]: one for one in _analysed(recordings if pairs else [])}

    copies: dict[SongFile, SongFile] = {}
    for copy, original in pairs:
        found = copy in analysed and original in analysed and _overlap(analysed[copy], analysed[original])
        if found and found.correlation > LIKELY_COPY_CORRELATION and _is_copy(copy, analysed[original]):
            others = [one for file, one in analysed.items() if file not in (copy, original)]
            # A bus resembles its loudest track too.
            if _is_bus(analysed[copy], others) or not _is_bus(analysed[original], others):
                copies.setdefault(copy, original)
    return copies


def _is_bus(recording: _Recording, others: list[_Recording]) -> bool:
    overlaps = (_overlap(recording, other) for other in others)
    held = (found for found in overlaps if found and found.whole is recording)
    return any(found.gain >= WHOLE_GAIN and found.correlation < LIKELY_COPY_CORRELATION for found in held)


def _could_be_copy(copy: SongFile, original: SongFile) -> bool:
    is_smaller = copy.is_lossy and (not original.is_lossy or copy.size < SMALLER * original.size)
    is_poorer = is_smaller or (copy.rate < original.rate and not original.is_lossy)
    is_alike = copy.stem == original.stem or copy.part.is_unnamed
    return is_poorer and is_alike and abs(copy.seconds - original.seconds) < 1


def _is_copy(copy: SongFile, analysed: _Recording) -> bool:
    """An encoder's delay is undone at the full rate, since it is no whole sample of the analysis signal."""
    original = analysed.files[0]
    signal = analysed.signal
    whole = original.samples()
    mono = resample(copy.samples().mean(axis=0, keepdims=True), copy.rate, original.rate)
    mono = fit_length(mono, whole.shape[1])
    aligned = delay(mono, -signal_checks.find_lag(mono, whole, original.rate))
    copied = fit_length(signal_checks.analysis_signal(aligned, original.rate), len(signal))
    least = COPY_CORRELATION if original.stem == MIXTURE else POOR_COPY_CORRELATION  # it resembles its band
    return bool(np.corrcoef(copied, signal)[0, 1] > least)


def check_relations(recordings: list[list[SongFile]], lossy: bool, correct: bool) -> list[str]:
    """Warnings. If `correct`, files that would be counted twice are left out, or become the mixture."""
    has_mixture = any(files[0].stem == MIXTURE for files in recordings)
    stems = _analysed([files for files in recordings if files[0].stem != MIXTURE])
    warnings = []

    def resolve(recording: _Recording, finding: str, is_full_mix: bool = False) -> None:
        nonlocal has_mixture
        stems.remove(recording)
        outcome = ""
        if correct:
            as_mixture = is_full_mix and not has_mixture
            has_mixture |= as_mixture
            outcome = ", so it is taken as the mixture" if as_mixture else ", so it is left out"
            recording.reassign(MIXTURE if as_mixture else None, f"it {finding}")
        warnings.append(f"{recording.label} {finding}{outcome}")

    for total, terms in list(_sums(stems, lossy)):
        with_vocals = {term.stem == VOCALS for term in terms}
        if total.stem == ACCOMPANIMENT and all(term.stem not in (VOCALS, ACCOMPANIMENT) for term in terms):
            continue  # decoding counts an accompaniment once, whether or not all its instruments are there
        is_full_mix = len(with_vocals) == 2 and len(terms) == len(stems) - 1
        resolve(total, f"is the sum of {_listed(terms)}", is_full_mix)

    overlaps = [found for pair in combinations(stems, 2) if (found := _overlap(*pair))]
    for found in overlaps:
        both_left = found.whole in stems and found.part in stems
        if both_left and _is_copy_within_stem(found):
            kind = "an inverted copy" if found.gain < 0 else "a copy"
            resolve(found.whole, f"is {kind} of {found.part.label}")
    for recording in list(stems):
        held = _held_as_full_mix(recording, stems, overlaps)
        if held:
            resolve(recording, f"holds {_listed(held)}", is_full_mix=True)
    remaining = [found for found in overlaps if found.whole in stems and found.part in stems]
    return warnings + [warning for found in remaining if (warning := _describe(found))]


def _analysed(recordings: list[list[SongFile]]) -> list[_Recording]:
    """Those that are not silent, all of one length."""
    seconds = max((file.end for files in recordings for file in files), default=0)
    if len(recordings) < 2 or seconds < signal_checks.MIN_SECONDS:
        return []
    analysed = []
    for files in recordings:
        sides = (signal_checks.analysis_signal(file.samples(), file.rate) for file in files)
        signal = np.sum([fit_length(side, round(seconds * ANALYSIS_RATE)) for side in sides], axis=0)
        if not signal_checks.is_silent(signal):
            analysed.append(_Recording(files, signal))
    return analysed


def _sums(recordings: list[_Recording], lossy: bool) -> Iterator[tuple[_Recording, list[_Recording]]]:
    """Each recording that two or more others add up to, at any positive gains, with those others.

    Allowing only positive gains tells a bus from its tracks, each of which is a difference of the rest.
    """
    if len(recordings) < 3:
        return
    from scipy.optimize import nnls  # slow to import, and a song of two files needs none

    products = np.zeros((len(recordings), len(recordings)))
    for start in range(0, len(recordings[0].signal), 2**16):
        block = np.array([one.signal[start : start + 2**16] for one in recordings], np.float64)
        products += block @ block.T
    norms = np.sqrt(products.diagonal())
    correlations = products / np.outer(norms, norms)
    # Short unit vectors with the same inner products as the signals, so that a fit costs next to nothing.
    values, vectors = np.linalg.eigh(correlations)
    columns = (vectors * np.sqrt(values.clip(0))).T
    candidates = list(range(len(recordings)))
    for index in np.argsort(-norms, kind="stable"):
        others = [other for other in candidates if other != index and correlations[index, other] < 0.9999]
        if len(others) < 2:
            continue
        gains, residual = nnls(columns[:, others], columns[:, index], maxiter=100 * len(others))
        terms = [other for other, gain in zip(others, gains, strict=True) if gain > MIN_TERM]
        # The smallest term must matter too: a near copy of one file is no sum.
        if len(terms) > 1 and residual < min(10 ** (AGREEMENT_DB[lossy] / 20), np.sort(gains)[-2] / 2):
            candidates.remove(index)
            yield recordings[index], [recordings[term] for term in terms]


def _overlap(first: _Recording, second: _Recording) -> _Overlap | None:
    found = signal_checks.find_overlap(first.signal, second.signal)
    if found is None:
        return None
    whole, part = (second, first) if found.second_holds_first else (first, second)
    return _Overlap(whole, part, found.gain, found.lag, found.correlation)


def _is_copy_within_stem(found: _Overlap) -> bool:
    """Adding such a copy would double the other file or, if it is inverted, cancel it."""
    if found.whole.stem != found.part.stem or found.lag or abs(found.correlation) < COPY_CORRELATION:
        return False
    if len(found.whole.files) > 1 or len(found.part.files) > 1:
        return False
    # Equal analysis signals can still be two sides of a stereo image, so the files themselves decide.
    copy = found.whole.files[0].samples()
    original = found.part.files[0].samples()
    return copy.shape == original.shape and signal_checks.signals_match(
        copy, original if found.gain > 0 else -original, lossy=False
    )


def _held_as_full_mix(
    recording: _Recording, stems: list[_Recording], overlaps: list[_Overlap]
) -> list[_Recording]:
    """The song's other files, if this one is named like a backing track but holds them all, vocals too."""
    if recording.stem != ACCOMPANIMENT and recording.files[0].part.alternative != MIXTURE:
        return []
    held = [
        found.part
        for found in overlaps
        if found.whole is recording and found.part in stems
        if abs(found.gain) >= WHOLE_GAIN and abs(found.correlation) < COPY_CORRELATION
    ]
    return held if len(held) == len(stems) - 1 and any(part.stem == VOCALS for part in held) else []


def _describe(found: _Overlap) -> str | None:
    whole = found.whole
    part = found.part
    manner = ", inverted" * (found.gain < 0)
    manner += f", {abs(found.lag) / ANALYSIS_RATE:.3f} s {'earlier' if found.lag > 0 else 'later'}" * bool(
        found.lag
    )
    if whole.stem == ACCOMPANIMENT and part.stem not in (VOCALS, ACCOMPANIMENT) and not manner:
        return None  # decoding counts it once
    if abs(found.correlation) >= COPY_CORRELATION:
        return f"{whole.label} is nearly a copy of {part.label}{manner}"
    # The microphones of one band hear each other. That matters only between the voice and the rest.
    if (whole.stem == VOCALS) != (part.stem == VOCALS):
        matters = abs(found.gain) >= BLEED_GAIN
        outcome = f"{whole.stem} is not clean"
    else:
        matters = abs(found.gain) >= WHOLE_GAIN and not found.lag
        outcome = "that may be counted twice"
    level = 20 * np.log10(abs(found.gain))
    return f"{whole.label} holds {part.label} at {level:z.0f} dB{manner}, so {outcome}" if matters else None


def _listed(recordings: list[_Recording]) -> str:
    labels = [recording.label for recording in recordings]
    if len(labels) > SHOWN_FILES + 1:
        labels[SHOWN_FILES:] = [f"{len(labels) - SHOWN_FILES} more"]
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))

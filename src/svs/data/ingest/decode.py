"""From a track's files to stems of one rate, length and number of channels that add up to the song."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length, resample
from svs.audio.limits import MAX_SAMPLES_IN_MEMORY
from svs.data.ingest import mixture_fit, signal_checks
from svs.data.ingest.file_relations import POOR_COPY_CORRELATION, check_relations, poorer_copies
from svs.data.ingest.layouts.track import StemSource
from svs.data.ingest.names.vocabulary import IGNORE
from svs.data.ingest.song_files import SongFile, join_sides, place_by_stamps, read_files
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import ACCOMPANIMENT, LEAD, MIXTURE, OTHER, VOCALS
from svs.errors import UserError
from svs.settings import StrictModel

LENGTH_SLACK_SECONDS = 0.1  # encoders pad by less than this


class FileDecision(StrictModel):
    """What a file's audio decided about it, beyond its name."""

    file: str
    stem: str | None  # None if it is left out
    reason: str


@dataclass
class DecodedStems:
    """Every array is `(channels, samples)`. There is a mixture only if it differs from the stems' sum.

    Warnings and decisions name a file by its `song_files.PLACEHOLDER`.
    """

    rate: int
    stems: dict[str, Samples]
    mixture: Samples | None
    warnings: list[str] = field(default_factory=list)
    decisions: list[FileDecision] = field(default_factory=list)
    voices: dict[str, Samples] = field(default_factory=dict)  # the vocals' parts, to be stored in their place

    @property
    def stored(self) -> dict[str, Samples]:
        if not self.voices:
            return self.stems
        band = {stem: samples for stem, samples in self.stems.items() if stem != VOCALS}
        return dict(sorted((band | self.voices).items()))


def decode(tree: Tree, parts: list[StemSource], correct: bool = True, divided: bool = False) -> DecodedStems:
    """Unless `correct`, whatever the audio says against the files' names and starts is only a warning."""
    left_out = {index: part for index, part in enumerate(parts) if part.stem == IGNORE}
    read = read_files(tree, {index: part for index, part in enumerate(parts) if index not in left_out})
    recordings = join_sides(read)
    warnings = []
    for copy, original in poorer_copies(recordings).items():
        finding = f"is a poorer copy of {original.label}"
        warnings.append(f"{copy.label} {finding}" + (", so it is left out" if correct else ""))
        if correct:  # and so are its rate and its padding
            copy.stem = None
            copy.notes.append(f"it {finding}")
            recordings.remove([copy])
    files = [file for file in read if file.stem]
    lossy = any(file.is_lossy for file in files)
    warnings += place_by_stamps(files, correct)
    _check_size(files)
    warnings += check_relations(recordings, lossy, correct)
    voices = _sum_by_stem([replace(file, stem=_voice_of(file)) for file in files]).stems
    song = _sum_by_stem(files)
    song.voices = voices
    song.warnings += warnings
    song.decisions = [
        FileDecision(file=file.label, stem=file.stem, reason="; ".join(file.notes))
        for file in read
        if file.notes
    ]
    song.mixture = song.stems.pop(MIXTURE, None)
    _count_accompaniment_once(song, lossy)
    if song.mixture is not None:
        song.warnings += _held_by_mixture(tree, left_out, song, song.mixture)
        _reconcile_mixture(song, song.mixture, lossy, correct)
    if divided and VOCALS in song.stems and not voices:
        song.voices = {LEAD: song.stems[VOCALS]}
        song.warnings.append(
            f"its vocals have no file, and are taken as {LEAD}, though they may hold backing"
        )
    song.stems = dict(sorted(song.stems.items()))
    song.warnings += [
        f"{stem} is silent" for stem, samples in song.stems.items() if signal_checks.is_silent(samples)
    ]
    return song


def _voice_of(file: SongFile) -> str | None:
    return file.part.voice.stem if file.part.voice and file.stem == VOCALS else None


def _check_size(files: list[SongFile]) -> None:
    stems = len({_voice_of(file) or file.stem for file in files})
    per_second = stems * max(file.channels for file in files) * max(file.rate for file in files)
    if per_second * max(file.end for file in files) > MAX_SAMPLES_IN_MEMORY:
        limit = MAX_SAMPLES_IN_MEMORY / (per_second * 60)
        raise UserError(
            f"at this rate and with these stems the limit is {limit:.3g} minutes. Cut it in parts."
        )


def _sum_by_stem(files: list[SongFile]) -> DecodedStems:
    """Nothing is cut or lost: the highest rate, the most channels and the greatest length are kept."""
    song = DecodedStems(max(file.rate for file in files), {}, None)
    channels = max(file.channels for file in files)
    seconds = max(file.end for file in files)
    is_placed = any(file.start for file in files)  # then its files are clips, which end where they will
    sums: dict[tuple[str, int, int], Samples] = {}  # by format, so that no file is converted twice
    for file in files:
        if file.stem is None:
            continue
        samples = file.samples()
        file.kept = None
        clipped = signal_checks.clipped_samples(samples)
        if clipped:
            song.warnings.append(f"{file.stem} is clipped ({clipped:,} samples)")
        missing = seconds - file.seconds
        if not is_placed and missing > LENGTH_SLACK_SECONDS:
            song.warnings.append(
                f"{file.stem} is {missing:.1f} s shorter than the song, and is padded at its end"
            )
        key = (file.stem, file.rate, len(samples))
        if key in sums:
            samples = _add_unless_duplicate(sums[key], samples, file.stem, song.warnings)
        sums[key] = samples

    for stem, rate, stem_channels in list(sums):
        if 1 < stem_channels < channels:
            song.warnings.append(
                f"{stem} has {stem_channels} of the song's {channels} channels, and is made mono"
            )
        samples = resample(sums.pop((stem, rate, stem_channels)), rate, song.rate)
        samples = fit_channels(fit_length(samples, round(seconds * song.rate)), channels)
        song.stems[stem] = (
            _add_unless_duplicate(song.stems[stem], samples, stem, song.warnings)
            if stem in song.stems
            else samples
        )
    return song


def _add_unless_duplicate(first: Samples, second: Samples, stem: str, warnings: list[str]) -> Samples:
    length = max(first.shape[1], second.shape[1])
    first = fit_length(first, length)
    second = fit_length(second, length)
    if signal_checks.is_silent(second) or not signal_checks.signals_match(first, second, lossy=False):
        return first + second
    warnings.append(f"two files of {stem} hold the same audio, which is counted once")
    return first


def _count_accompaniment_once(song: DecodedStems, lossy: bool) -> None:
    """An accompaniment beside single instruments usually holds them, and would double them in the sum."""
    instruments = [samples for stem, samples in song.stems.items() if stem not in (VOCALS, ACCOMPANIMENT)]
    if ACCOMPANIMENT not in song.stems or not instruments:
        return
    accompaniment = song.stems.pop(ACCOMPANIMENT)
    instrument_sum = sum_stems(instruments)
    if signal_checks.signals_match(accompaniment, instrument_sum, lossy):
        return
    if signal_checks.projection_gain(instrument_sum, accompaniment) > 0.5:
        rest = accompaniment - instrument_sum
        note = "holds more than the single instruments: the rest"
    else:
        rest = accompaniment
        note = "does not hold the single instruments: it"
    song.stems[OTHER] = song.stems.get(OTHER, 0) + rest
    song.warnings.append(f"{ACCOMPANIMENT} {note} is added to {OTHER}")


def _held_by_mixture(
    tree: Tree, parts: dict[int, StemSource], song: DecodedStems, mixture: Samples
) -> list[str]:
    """A warning for each of the files that were left out, if the mixture has it and the stems do not."""
    if not parts:
        return []
    summed = sum_stems(list(song.stems.values()))
    rest = mixture - signal_checks.projection_gain(summed, mixture) * summed
    if signal_checks.is_silent(rest):
        return []
    missing = signal_checks.analysis_signal(rest, song.rate)
    warnings = []
    for index, part in parts.items():
        with suppress(UserError):  # a file that is left out need not be readable
            (file,) = read_files(tree, {index: part})
            signal = fit_length(signal_checks.analysis_signal(file.samples(), file.rate), len(missing))
            found = signal_checks.find_overlap(signal, missing)
            is_held = found and (found.second_holds_first or found.correlation > POOR_COPY_CORRELATION)
            if found and is_held and found.gain > signal_checks.BLEED_GAIN:
                warnings.append(
                    f"{file.label} is left out, but the mixture holds it. Give its stem in data.stem_names"
                )
    return warnings


def _reconcile_mixture(song: DecodedStems, mixture: Samples, lossy: bool, correct: bool) -> None:
    """With one of vocals and accompaniment, the other is the rest. Otherwise the stems should add up."""
    summed = sum_stems(list(song.stems.values()))
    if np.array_equal(mixture, summed):
        song.mixture = None
    elif set(song.stems) in ({VOCALS}, {ACCOMPANIMENT}):
        given, derived = (VOCALS, ACCOMPANIMENT) if VOCALS in song.stems else (ACCOMPANIMENT, VOCALS)
        song.stems[given], song.stems[derived], warnings = mixture_fit.subtract(
            given, summed, mixture, song.rate, lossy, correct, song.voices
        )
        song.warnings += warnings
        song.mixture = None
    elif not signal_checks.signals_match(mixture, summed, lossy):
        gap = signal_checks.difference_db(mixture, summed)
        song.warnings.append(f"the mixture is not the sum of the stems (the difference is at {gap:.0f} dB)")
        song.warnings += signal_checks.misalignment_warnings(song.stems, mixture, song.rate)


def sum_stems(stems: list[Samples]) -> Samples:
    return sum(stems[1:], stems[0])

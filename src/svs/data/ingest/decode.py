"""From a track's files to stems of one rate, length and number of channels that add up to the song."""

from dataclasses import dataclass, field

import numpy as np

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length, resample
from svs.audio.limits import MAX_SAMPLES_IN_MEMORY
from svs.audio.read import printable, read_audio
from svs.data import musdb18
from svs.data.ingest import signal_checks
from svs.data.ingest.layouts.track import StemSource
from svs.data.ingest.layouts.vocabulary import LOSSY
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS
from svs.errors import UserError

LENGTH_SLACK_SECONDS = 0.1  # encoders pad by less than this


@dataclass
class DecodedStems:
    """Every array is `(channels, samples)`. There is a mixture only if it differs from the stems' sum."""

    rate: int
    stems: dict[str, Samples]
    mixture: Samples | None
    warnings: list[str] = field(default_factory=list)


def decode(tree: Tree, parts: list[StemSource]) -> DecodedStems:
    song = _load_stems(tree, parts)
    song.mixture = song.stems.pop(MIXTURE, None)
    lossy = any(part.file.suffix.lower() in LOSSY for part in parts)
    _count_accompaniment_once(song, lossy)
    if song.mixture is not None:
        _reconcile_mixture(song, song.mixture, lossy)
    song.stems = dict(sorted(song.stems.items()))
    song.warnings += [
        f"{stem} is silent" for stem, samples in song.stems.items() if signal_checks.is_silent(samples)
    ]
    return song


def _read(tree: Tree, part: StemSource) -> tuple[Samples, int]:
    with tree.local(part.file) as path:
        try:
            samples, rate = (
                read_audio(path) if part.stream is None else musdb18.read_stream(path, part.stream)
            )
        except UserError as error:  # name the user's file, not a copy of it
            raise UserError(printable(str(error)).replace(printable(path), str(part.file))) from error
    if part.channel is None:
        return samples, rate
    if len(samples) != 2:
        raise UserError(
            f"{part.file} is not stereo, so it cannot hold the accompaniment on the left and the vocals on "
            "the right. Remove it, or set data.layout."
        )
    return samples[part.channel, None], rate


def _load_stems(tree: Tree, parts: list[StemSource]) -> DecodedStems:
    """Nothing is cut or lost: the highest rate, the most channels and the greatest length are kept."""
    song, stems = DecodedStems(0, {}, None), {part.stem for part in parts}
    sums: dict[tuple[str, int, int], Samples] = {}  # by format, so that no file is converted twice
    durations, channels = [], 0
    for part in parts:
        samples, rate = _read(tree, part)
        durations.append(samples.shape[1] / rate)
        song.rate, channels = max(song.rate, rate), max(channels, len(samples))
        if len(stems) * channels * max(durations) * song.rate > MAX_SAMPLES_IN_MEMORY:
            limit = MAX_SAMPLES_IN_MEMORY / (len(stems) * channels * song.rate * 60)
            raise UserError(
                f"at this rate and with these stems the limit is {limit:.3g} minutes. Cut it in parts."
            )
        if clipped := signal_checks.clipped_samples(samples):
            song.warnings.append(f"{part.stem} is clipped ({clipped:,} samples)")
        if (key := (part.stem, rate, len(samples))) in sums:
            samples = _add_unless_duplicate(sums[key], samples, part.stem, song.warnings)
        sums[key] = samples

    for part, seconds in zip(parts, durations, strict=True):
        if (missing := max(durations) - seconds) > LENGTH_SLACK_SECONDS:
            song.warnings.append(
                f"{part.stem} is {missing:.1f} s shorter than the song, and is padded at its end"
            )
    for stem, rate, stem_channels in list(sums):
        if 1 < stem_channels < channels:
            song.warnings.append(
                f"{stem} has {stem_channels} of the song's {channels} channels, and is made mono"
            )
        samples = resample(sums.pop((stem, rate, stem_channels)), rate, song.rate)
        samples = fit_channels(fit_length(samples, round(max(durations) * song.rate)), channels)
        song.stems[stem] = (
            _add_unless_duplicate(song.stems[stem], samples, stem, song.warnings)
            if stem in song.stems
            else samples
        )
    return song


def _add_unless_duplicate(first: Samples, second: Samples, stem: str, warnings: list[str]) -> Samples:
    length = max(first.shape[1], second.shape[1])
    first, second = fit_length(first, length), fit_length(second, length)
    if signal_checks.is_silent(second) or not signal_checks.signals_match(first, second, lossy=False):
        return first + second
    warnings.append(f"two files of {stem} hold the same audio, which is counted once")
    return first


def _count_accompaniment_once(song: DecodedStems, lossy: bool) -> None:
    """An accompaniment beside single instruments usually holds them, and would double them in the sum."""
    instruments = [samples for stem, samples in song.stems.items() if stem not in (VOCALS, ACCOMPANIMENT)]
    if ACCOMPANIMENT not in song.stems or not instruments:
        return
    accompaniment, instrument_sum = song.stems.pop(ACCOMPANIMENT), sum_stems(instruments)
    if signal_checks.signals_match(accompaniment, instrument_sum, lossy):
        return
    if signal_checks.projection_gain(instrument_sum, accompaniment) > 0.5:
        rest, note = accompaniment - instrument_sum, "holds more than the single instruments: the rest"
    else:
        rest, note = accompaniment, "does not hold the single instruments: it"
    song.stems[OTHER] = song.stems.get(OTHER, 0) + rest
    song.warnings.append(f"{ACCOMPANIMENT} {note} is added to {OTHER}")


def _reconcile_mixture(song: DecodedStems, mixture: Samples, lossy: bool) -> None:
    """With one of vocals and accompaniment, the other is the rest. Otherwise the stems should add up."""
    summed = sum_stems(list(song.stems.values()))
    if np.array_equal(mixture, summed):
        song.mixture = None
    elif set(song.stems) in ({VOCALS}, {ACCOMPANIMENT}):
        song.warnings += signal_checks.misalignment_warnings(
            song.stems, mixture, song.rate
        ) or signal_checks.level_warnings(song.stems, mixture)
        song.stems[ACCOMPANIMENT if VOCALS in song.stems else VOCALS] = mixture - summed
        song.mixture = None
    elif not signal_checks.signals_match(mixture, summed, lossy):
        gap = signal_checks.difference_db(mixture, summed)
        song.warnings.append(f"the mixture is not the sum of the stems (the difference is at {gap:.0f} dB)")
        song.warnings += signal_checks.misalignment_warnings(song.stems, mixture, song.rate)


def sum_stems(stems: list[Samples]) -> Samples:
    return sum(stems[1:], stems[0])

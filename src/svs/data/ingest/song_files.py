"""The files of one song: reading them, and placing each in time and in the stereo image."""

import re
import threading
from contextlib import nullcontext
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from fractions import Fraction

import numpy as np

from svs.audio import Samples
from svs.audio.limits import MAX_SAMPLES_IN_MEMORY
from svs.audio.read import printable, read_audio
from svs.data import musdb18
from svs.data.ingest import broadcast_wav
from svs.data.ingest.layouts.track import StemSource
from svs.data.ingest.names.vocabulary import LOSSY
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import MIXTURE
from svs.errors import UserError

MAX_KEPT_SAMPLES = MAX_SAMPLES_IN_MEMORY // 4  # of a song's files; the others are read again when needed
# Stands for a file's name in a message, because messages are cached by content and files get renamed.
PLACEHOLDER = re.compile(r"<file (\d+)>")

# PyAV takes the GIL several times for each of a codec's short frames, so two threads that decode at once
# are slower than one. In turns, one song is checked and stored while the next is decoded.
_decoding_lossy = threading.Lock()


@dataclass(eq=False)
class SongFile:
    """One `StemSource`, with what its audio has decided about it."""

    tree: Tree
    part: StemSource
    label: str  # what messages call it
    stem: str | None  # None once it is left out
    rate: int
    channels: int
    seconds: float
    stamp: Fraction | None  # in seconds since midnight
    kept: Samples | None
    size: int  # in bytes
    start: Fraction = Fraction(0)  # in seconds
    side: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def is_lossy(self) -> bool:
        return _is_lossy(self.part)

    @property
    def end(self) -> float:
        return self.start + self.seconds

    def samples(self) -> Samples:
        """`(channels, samples)` from the start of the song. One side of a stereo stem has two channels."""
        samples = _read(self.tree, self.part)[0] if self.kept is None else self.kept
        if not (self.start or self.side):
            return samples
        other_side = {None: (0, 0), "left": (0, 1), "right": (1, 0)}[self.side]
        return np.pad(samples, [other_side, (round(self.start * self.rate), 0)])


def _is_lossy(part: StemSource) -> bool:
    return part.file.suffix.lower() in LOSSY


def describe_part(part: StemSource) -> str:
    """Its file, with the channel or stream if the file holds several stems."""
    if part.channel is not None:
        return f"{printable(str(part.file))} ({('left', 'right')[part.channel]} channel)"
    return printable(str(part.file)) + ("" if part.stream is None else f" (stream {part.stream})")


def read_files(tree: Tree, parts: dict[int, StemSource]) -> list[SongFile]:
    """`parts` are under their numbers for `PLACEHOLDER`."""
    with _decoding_lossy if any(map(_is_lossy, parts.values())) else nullcontext():
        return _read_all(tree, parts)


def _read_all(tree: Tree, parts: dict[int, StemSource]) -> list[SongFile]:
    files = []
    total = 0
    for index, part in parts.items():
        samples, rate, stamp, size = _read(tree, part)
        total += samples.size
        kept = samples if total <= MAX_KEPT_SAMPLES else None
        seconds = samples.shape[1] / rate
        label = f"<file {index}>"
        files.append(SongFile(tree, part, label, part.stem, rate, len(samples), seconds, stamp, kept, size))
    return files


def _read(tree: Tree, part: StemSource) -> tuple[Samples, int, Fraction | None, int]:
    """The samples, their rate, their time stamp and the file's size."""
    with tree.local(part.file) as path:
        try:
            samples, rate = (
                read_audio(path) if part.stream is None else musdb18.read_stream(path, part.stream)
            )
        except UserError as error:  # name the user's file, not a copy of it
            raise UserError(printable(str(error)).replace(printable(path), str(part.file))) from error
        reference = broadcast_wav.time_reference(path)
        size = path.stat().st_size
    stamp = None if reference is None else Fraction(reference, rate)
    if part.channel is None:
        return samples, rate, stamp, size
    if len(samples) != 2:
        raise UserError(
            f"{part.file} is not stereo, so it cannot hold the accompaniment on the left and the vocals on "
            "the right. Remove it, or set data.layout."
        )
    return samples[part.channel, None], rate, stamp, size


def join_sides(files: list[SongFile]) -> list[list[SongFile]]:
    """The song's recordings: each is one file, or the mono files of a left and a right side."""
    sided = [file for file in files if file.part.side and file.channels == 1]
    sided.sort(key=lambda file: file.part.file)
    right_of: dict[SongFile, SongFile] = {}
    for stem in {file.stem for file in sided}:
        lefts = [file for file in sided if file.stem == stem and file.part.side == "left"]
        rights = [file for file in sided if file.stem == stem and file.part.side == "right"]
        while lefts and rights:
            left, right = max(((a, b) for a in lefts for b in rights), key=_name_similarity)
            lefts.remove(left)
            rights.remove(right)
            right_of[left] = right
    for left, right in right_of.items():
        for file, other in ((left, right), (right, left)):
            file.side = file.part.side
            file.channels = 2
            file.notes.append(f"it is the {file.side} channel, beside {other.label}")
    return [[file, right_of[file]] if file.side else [file] for file in files if file.side != "right"]


def _name_similarity(pair: tuple[SongFile, SongFile]) -> float:
    return SequenceMatcher(None, str(pair[0].part.file), str(pair[1].part.file)).ratio()


def place_by_stamps(files: list[SongFile], correct: bool) -> list[str]:
    """Set each file's start from its Broadcast WAV time stamp, if `correct`. Returns warnings."""
    stamps = [file.stamp for file in files]
    durations = [file.seconds for file in files]
    starts = broadcast_wav.start_times(stamps, durations)
    as_long_as_mixture = max(durations) == min(durations) and any(file.stem == MIXTURE for file in files)
    if as_long_as_mixture or (starts and not any(starts)):
        return []
    if starts is None:
        return ["its files' time stamps are too far apart for one song, so all files start together"]
    if not correct:
        return ["its files have different time stamps, but all start together"]
    for file, start in zip(files, starts, strict=True):
        file.start = start
        if start:
            file.notes.append(f"it starts at {float(start):.3f} s, by its time stamp")
    return [
        f"{file.label} has no time stamp, unlike other files, so it starts with the earliest"
        for file in files
        if file.stamp is None
    ]

"""From a song's file to its stems' files. The command line and the server both come through here."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from svs import progress
from svs.audio.read import AudioFile
from svs.audio.tags import Tags, write_tags
from svs.audio.write import Encoding, Spool, spool
from svs.resources import usable_cores
from svs.separation.separator import Separator
from svs.separation.stem_selection import StemSelection
from svs.storage.files import atomic_file


@dataclass(frozen=True)
class StemFiles:
    paths: dict[str, Path]  # by stem
    seconds: float
    warnings: list[str]


@dataclass(frozen=True)
class SpooledStems:
    """A separated song that waits on disk to be encoded, so memory does not grow with its length."""

    spools: dict[str, Spool]  # by stem
    rate: int
    channels: int
    channel_mask: int | None
    tags: Tags
    seconds: float

    def encode(self, encoding: Encoding, path_of: Callable[[str, str], Path]) -> StemFiles:
        """Write each stem to `path_of(stem, extension)`. None appears until all are whole."""
        encoding, changes = encoding.for_audio(self.rate, self.channels)
        encodings, gain, warnings = _without_clipping(self.spools, encoding)
        paths = {name: path_of(name, encodings[name].format) for name in self.spools}

        def encode_stem(name: str, draft: Path) -> None:
            self.spools[name].encode(draft, encodings[name], gain, self.channel_mask)
            if self.tags:
                write_tags(draft, self.tags.of_stem(name))

        with ExitStack() as stack:
            drafts = [stack.enter_context(atomic_file(path)) for path in paths.values()]
            with ThreadPoolExecutor(usable_cores()) as threads:  # the encoders release the GIL
                list(threads.map(encode_stem, paths, drafts))
        return StemFiles(paths, self.seconds, changes + warnings)


def separate_file(
    separator: Separator,
    song: AudioFile,
    selection: StemSelection,
    encoding: Encoding,
    scratch: Path,
    path_of: Callable[[str, str], Path],
) -> StemFiles:
    """Write each stem to `path_of(stem, extension)`. None appears until the song has been read to its end."""
    with spooled_stems(separator, song, selection, scratch) as stems:
        return stems.encode(encoding, path_of)


@contextmanager
def spooled_stems(
    separator: Separator, song: AudioFile, selection: StemSelection, scratch: Path
) -> Iterator[SpooledStems]:
    """Separate the song into files in `scratch`, which last as long as the block."""
    rate = song.header.rate
    channels = song.header.channels
    with ExitStack() as stack:
        spools = {name: stack.enter_context(spool(scratch, rate, channels)) for name in selection.names}
        frames = 0
        with closing(song.blocks()) as blocks:
            for mixture, stems in separator.stream(blocks, rate):
                for name, stem in selection.pick(mixture, stems).items():
                    spools[name].append(stem)
                frames += mixture.shape[-1]
                progress.report(frames / (song.header.frames or float("inf")), _clock(frames / rate))
        yield SpooledStems(spools, rate, channels, song.channel_mask(), song.tags(), frames / rate)


def _without_clipping(
    spools: dict[str, Spool], requested: Encoding
) -> tuple[dict[str, Encoding], float, list[str]]:
    """Each stem's encoding, the gain of all, and any warnings."""
    encodings = dict.fromkeys(spools, requested)
    peaks = {name: buffer.peak for name, buffer in spools.items() if buffer.peak > 1}
    if not (requested.is_integer and peaks) or requested.clip_mode == "clamp":
        return encodings, 1.0, []
    if requested.clip_mode == "rescale":  # one gain for all keeps their balance
        gain = 1 / max(peaks.values())
        return encodings, gain, [f"The stems are scaled by {gain:.4f} so that none clips."]
    notes = [
        f"{name} peaks at {peak:.3f} and would clip, so it is a float WAV." for name, peak in peaks.items()
    ]
    return encodings | dict.fromkeys(peaks, Encoding()), 1.0, notes


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))

"""A command's songs into their stems' files. Finished songs are encoded while the next is separated."""

import errno
import os
import shutil
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from uuid import uuid4

from svs import progress
from svs.audio.read import AudioFile, open_audio, printable
from svs.audio.write import Encoding
from svs.errors import UserError
from svs.resources import usable_cores
from svs.separation.drafts import publish
from svs.separation.files import SpooledStems, spooled_stems
from svs.separation.naming import DEFAULT_FILENAME, OutputPaths, Song
from svs.separation.receipts import Change, Fingerprint, Receipt, ReceiptFile, Recipe, Stem
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.separation.stem_selection import StemSelection

# These are caused by one song's name. Others, such as a full disk, would stop the next song too.
NAME_ERRNOS = (errno.ENAMETOOLONG, errno.EEXIST, errno.EISDIR, errno.ENOTDIR)

Reserved = dict[tuple[str, str], Path]  # a song's output paths, by stem and extension


@dataclass(frozen=True)
class Output:
    """Where the stems go, and in what form."""

    folder: Path
    encoding: Encoding = field(default_factory=Encoding)
    filename: str = DEFAULT_FILENAME
    two_stems: str | None = None
    stems: Sequence[str] = ()  # these alone


@dataclass(frozen=True)
class SongStems:
    paths: dict[str, Path]  # by stem
    warnings: list[str]
    reused: bool = False
    change: Change | None = None  # why those of an earlier batch were not


Finish = Callable[[], SongStems]  # what is left to do for a song once it is separated
SongResult = tuple[Song, SongStems | UserError]


@dataclass(frozen=True)
class StemWriter:
    separator: Separator
    selection: StemSelection
    output: Output
    namer: OutputPaths
    drafts: Path
    recipe: Recipe | None  # None keeps no receipts
    fresh: bool

    def write(self, songs: Sequence[Song]) -> Generator[SongResult, None, None]:
        """Each song in order, with its stems or with a fault that concerns it alone."""
        at_once = max(usable_cores() // len(self.selection.names), 1)  # each stem has an encoder
        waiting: deque[Future[SongResult]] = deque()
        with ThreadPoolExecutor(at_once) as threads:
            for index, song in enumerate(songs):
                label = f"{printable(song.path.name)} "
                with ExitStack() as spools:
                    with progress.part(index / len(songs), (index + 1) / len(songs), label):
                        finish = self._separate(song, spools)
                    if len(waiting) == at_once:
                        yield waiting.popleft().result()
                    waiting.append(threads.submit(_finish, song, finish, spools.pop_all()))
            for result in waiting:
                yield result.result()

    def _separate(self, song: Song, spools: ExitStack) -> Finish | UserError:
        try:
            with _song_errors(song):
                return self._separate_unless_done(song, spools)
        except UserError as error:
            return error

    def _separate_unless_done(self, song: Song, spools: ExitStack) -> Finish:
        def separate(audio: AudioFile) -> SpooledStems:
            return spools.enter_context(spooled_stems(self.separator, audio, self.selection, self.drafts))

        if os.path.isdir(song.path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
            raise UserError(f"The folder {printable(song.path)} cannot be read. Check its rights.")
        # Reserved first, so that a song's name does not depend on whether an earlier one is broken.
        reserved = self.namer.reserve(song, self.selection.names, self.output.encoding.format)
        if not self.recipe or song.is_pipe:
            return partial(self._write, separate(_open(song, self.drafts)), reserved)

        file = ReceiptFile(self.output.folder, self.drafts, reserved.values())
        earlier = file.read()
        change = None
        if earlier and not self.fresh:
            change = file.change(earlier, song.path, self.recipe)
            if change is None:
                progress.report(1, "is already done")
                paths = {name: self.output.folder / stem.path for name, stem in earlier.stems.items()}
                return partial(SongStems, paths, earlier.warnings, reused=True)
        audio, content = _open_with_fingerprint(song)
        spooled = separate(audio)
        begun = Receipt(recipe=self.recipe, song=content, stems={}, warnings=[])
        return lambda: replace(
            self._write_with_receipt(spooled, reserved, file, earlier, begun), change=change
        )

    def _write(self, spooled: SpooledStems, reserved: Reserved) -> SongStems:
        drafts, stems = self._draft(spooled, reserved)
        _publish(drafts, stems)
        return stems

    def _write_with_receipt(
        self,
        spooled: SpooledStems,
        reserved: Reserved,
        file: ReceiptFile,
        earlier: Receipt | None,
        begun: Receipt,
    ) -> SongStems:
        out = self.output.folder
        drafts, stems = self._draft(spooled, reserved)
        entries = {
            name: Stem(path=path.relative_to(out).as_posix(), content=Fingerprint.of_stem(drafts[name]))
            for name, path in stems.paths.items()
        }
        receipt = begun.model_copy(update={"stems": entries, "warnings": stems.warnings})
        if earlier:
            file.remove_outdated(earlier, receipt)
        # The receipt comes first. It holds only once the stems match it, so no kill loses a finished song.
        file.write(receipt)
        _publish(drafts, stems)
        return stems

    def _draft(self, spooled: SpooledStems, reserved: Reserved) -> tuple[dict[str, Path], SongStems]:
        """Encode the stems as drafts. The result has them by stem, and where they belong."""
        files = spooled.encode(
            self.output.encoding, lambda _, ending: self.drafts / f"{uuid4().hex}.{ending}"
        )
        paths = {name: reserved[name, draft.suffix.lstrip(".")] for name, draft in files.paths.items()}
        return files.paths, SongStems(paths, files.warnings)


def _finish(song: Song, finish: Finish | UserError, spools: ExitStack) -> SongResult:
    try:
        with spools, _song_errors(song):
            return song, finish if isinstance(finish, UserError) else finish()
    except UserError as error:
        return song, error


def _publish(drafts: dict[str, Path], stems: SongStems) -> None:
    try:
        for name, draft in drafts.items():
            publish(draft, stems.paths[name])
    finally:  # or those of songs that fail would fill the disk
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


@contextmanager
def _song_errors(song: Song) -> Iterator[None]:
    """Turn a fault that concerns this song alone into a `UserError` that names it."""
    try:
        yield
    except NonFiniteOutputError as error:
        raise UserError(f"{printable(song.path)}: {error}") from error
    except OSError as error:
        if error.errno not in NAME_ERRNOS:
            raise
        raise UserError(
            f"The stems of {printable(song.path)} cannot be written: {error.strerror}. "
            "Choose another -o or --filename."
        ) from error


def _open_with_fingerprint(song: Song) -> tuple[AudioFile, Fingerprint]:
    """The fingerprint is taken before the song is decoded, so that a change meanwhile shows later."""
    try:
        return open_audio(song.path), Fingerprint.of_song(song.path)
    except OSError as error:
        raise UserError(f"{printable(song.path)} cannot be read: {error.strerror}. Copy it again.") from error


def _open(song: Song, drafts: Path) -> AudioFile:
    """A song that comes through a pipe is saved in `drafts` first, since decoders read back and forth."""
    if not song.is_pipe:
        return open_audio(song.path)
    if song.is_standard_input and (sys.stdin is None or sys.stdin.isatty()):
        raise UserError("Nothing is piped to standard input. Pipe a song in, or name its file.")
    copy = drafts / "piped"
    with ExitStack() as stack:
        pipe = sys.stdin.buffer if song.is_standard_input else stack.enter_context(song.path.open("rb"))
        shutil.copyfileobj(pipe, stack.enter_context(copy.open("wb")))
    return open_audio(copy, "Standard input" if song.is_standard_input else printable(song.path))

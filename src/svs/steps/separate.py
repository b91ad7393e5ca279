"""Separating a user's songs into files."""

import errno
import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from svs import progress
from svs.audio.read import AudioFile, open_audio, printable
from svs.audio.write import Encoding
from svs.errors import UserError
from svs.registry.reference import open_model
from svs.separation.files import StemFiles, separate_file
from svs.separation.naming import DEFAULT_FILENAME, OutputPaths, Song, find_songs
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.separation.stem_selection import StemSelection
from svs.settings import Settings
from svs.workspace import Workspace

log = logging.getLogger(__name__)

# These are caused by one song's name. Others, such as a full disk, would stop the next song too.
NAME_ERRNOS = (errno.ENAMETOOLONG, errno.EEXIST, errno.EISDIR, errno.ENOTDIR)


@dataclass(frozen=True)
class Output:
    """Where the stems go, and in what form."""

    folder: Path
    encoding: Encoding = field(default_factory=Encoding)
    filename: str = DEFAULT_FILENAME
    two_stems: str | None = None


@dataclass(frozen=True)
class Separated:
    outputs: list[Path] = field(default_factory=list)
    songs: dict[str, dict[str, Path]] = field(default_factory=dict)  # each input's files, by stem
    failed: dict[str, str] = field(default_factory=dict)  # each input's reason
    skipped: list[str] = field(default_factory=list)  # files of a folder that are not audio
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        log.warning(message)
        self.warnings.append(message)

    def raise_for_failures(self) -> None:
        if not self.failed:
            return
        lines = list(self.failed.values())
        total = len(self.failed) + len(self.songs)
        if total > 1:
            lines.insert(0, f"{len(self.failed)} of {total} songs could not be separated:")
        raise UserError("\n".join(lines))


def separate(
    workspace: Workspace,
    settings: Settings,
    model: str,
    inputs: Sequence[Path],
    output: Output,
    overlap: float | None = None,
) -> Separated:
    """Separate files, and the songs in folders. A song that fails is recorded, and the rest are done.

    `overlap` replaces `separate.overlap`, and the overlap of a model that has its own.
    """
    songs, skipped = find_songs(inputs, output.folder)
    done = Separated(skipped=[printable(path) for path in skipped])
    if skipped:
        done.warn(f"Skipped as not audio: {', '.join(done.skipped)}")
    if not songs:
        raise UserError(
            f"There is no audio in {', '.join(map(printable, inputs))}. Name files that hold some."
        )
    namer = OutputPaths(output.folder, output.filename, songs)
    separator = Separator(
        open_model(workspace, model, settings.name), settings.separate, settings.device, workspace, overlap
    )
    signature = separator.model.signature
    stem = output.two_stems
    selection = separator.default_selection if stem is None else StemSelection.two_stems(signature, stem)
    output.folder.mkdir(parents=True, exist_ok=True)

    for index, song in enumerate(songs):
        name = printable(song.path)
        try:
            with progress.part(index / len(songs), (index + 1) / len(songs), f"{printable(song.path.name)} "):
                files = _separate_song(separator, song, selection, output, namer)
        except UserError as error:
            done.failed[name] = str(error)
            continue
        done.songs[name] = files.paths
        done.outputs.extend(files.paths.values())
        for warning in files.warnings:
            done.warn(f"{name}: {warning}")
    return done


def _separate_song(
    separator: Separator, song: Song, selection: StemSelection, output: Output, namer: OutputPaths
) -> StemFiles:
    # Reserved first, so that a song's name does not depend on whether an earlier one is broken.
    paths = namer.reserve(song, selection.names, output.encoding.format)
    try:
        with _opened(song, output.folder) as audio:
            return separate_file(
                separator,
                audio,
                selection,
                output.encoding,
                output.folder,
                lambda stem, ext: paths[stem, ext],
            )
    except NonFiniteOutputError as error:
        raise UserError(f"{printable(song.path)}: {error}") from error
    except OSError as error:
        if error.errno not in NAME_ERRNOS:
            raise
        raise UserError(
            f"The stems of {printable(song.path)} cannot be written: {error.strerror}. "
            "Choose another -o or --filename."
        ) from error


@contextmanager
def _opened(song: Song, scratch: Path) -> Iterator[AudioFile]:
    """A song that comes through a pipe is saved in `scratch` first, since decoders read back and forth."""
    is_pipe = song.is_standard_input
    with suppress(OSError):  # `open_audio` says what is wrong with the path
        is_pipe = is_pipe or song.path.is_fifo()
    if not is_pipe:
        yield open_audio(song.path)
        return
    if song.is_standard_input and (sys.stdin is None or sys.stdin.isatty()):
        raise UserError("Nothing is piped to standard input. Pipe a song in, or name its file.")
    with ExitStack() as stack:
        pipe = sys.stdin.buffer if song.is_standard_input else stack.enter_context(song.path.open("rb"))
        copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=scratch, prefix=".draft-"))
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield open_audio(
            Path(copy.name), "Standard input" if song.is_standard_input else printable(song.path)
        )

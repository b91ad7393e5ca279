"""Separating a user's songs into files."""

import errno
import logging
import os
import shutil
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from svs import progress
from svs.audio.read import AudioFile, open_audio, printable
from svs.audio.write import Encoding
from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.folder import model_digest
from svs.registry.reference import open_model
from svs.separation.drafts import draft_folder, publish
from svs.separation.files import separate_file
from svs.separation.naming import DEFAULT_FILENAME, OutputPaths, Song, find_songs
from svs.separation.receipts import Change, Fingerprint, Receipt, ReceiptFile, Recipe, Stem
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.separation.stem_selection import StemSelection
from svs.settings import Settings
from svs.tracking.code_identity import code_identity
from svs.workspace import Workspace

log = logging.getLogger(__name__)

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


@dataclass(frozen=True)
class Separated:
    outputs: list[Path] = field(default_factory=list)
    songs: dict[str, dict[str, Path]] = field(default_factory=dict)  # each input's files, by stem
    reused: list[str] = field(default_factory=list)  # those of `songs` that an earlier batch had done
    failed: dict[str, str] = field(default_factory=dict)  # each input's reason
    skipped: list[str] = field(default_factory=list)  # files of a folder that are not audio
    warnings: list[str] = field(default_factory=list)

    def add(self, song: str, stems: SongStems) -> None:
        self.songs[song] = stems.paths
        self.outputs.extend(stems.paths.values())
        if stems.reused:
            self.reused.append(song)
        for warning in stems.warnings:
            self.warn(f"{song}: {warning}")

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
    fresh: bool = False,
) -> Separated:
    """Separate files, and the songs in folders. A song that fails is recorded, and the rest are done.

    A batch, which is a folder or several songs, skips what an earlier one has done, unless it is `fresh`.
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
    opened = open_model(workspace, model, settings.name)
    is_batch = len(songs) > 1 or any(map(os.path.isdir, inputs))
    digest = _identity(opened) if is_batch else None
    separator = Separator(opened, settings.separate, settings.device, workspace, overlap)
    selection = _selection(separator, output)
    recipe = Recipe(model=digest, options=_options(separator, output, overlap)) if digest else None
    output.folder.mkdir(parents=True, exist_ok=True)

    changes: Counter[Change] = Counter()
    with draft_folder(output.folder) as drafts:
        writer = _StemWriter(separator, selection, output, namer, drafts, recipe, fresh)
        for index, song in enumerate(songs):
            name = printable(song.path)
            label = f"{printable(song.path.name)} "
            try:
                with progress.part(index / len(songs), (index + 1) / len(songs), label), _song_errors(song):
                    stems = writer.stems_of(song)
            except UserError as error:
                done.failed[name] = str(error)
                continue
            done.add(name, stems)
            if stems.change:
                changes[stems.change] += 1
    if is_batch:
        log.info(_summary(done, changes))
    return done


def _selection(separator: Separator, output: Output) -> StemSelection:
    signature = separator.model.signature
    if output.two_stems is not None:
        pair = StemSelection.two_stems(signature, output.two_stems)
        return pair.only(*output.stems) if output.stems else pair
    return StemSelection.of(signature, *output.stems) if output.stems else separator.default_selection


def _identity(model: SeparationModel[Any]) -> str:
    """A plug-in's code is part of its model. Ours is left out, so that an upgrade outdates no catalogue."""
    digest = model_digest(model)
    plugins = [entry for entry in model.entries() if not entry.is_builtin]
    return f"{digest}-{code_identity(*plugins)}" if plugins else digest


def _options(separator: Separator, output: Output, overlap: float | None) -> dict[str, Any]:
    """What decides the stems' content. Their names and their format are in their paths.

    A setting at its default is left out, so that a later release's new one does not outdate every receipt.
    """
    options = separator.settings.model_dump(exclude={"batch_size"}, exclude_defaults=True)
    options["overlap_flag"] = overlap  # unlike the setting, it replaces a model's own even at the default
    encoding = output.encoding
    if encoding.format == "mp3":
        options["mp3_bitrate"] = encoding.mp3_bitrate
    else:
        options["bits"] = encoding.bits
    if encoding.is_integer:
        options["clip_mode"] = encoding.clip_mode
    return options


def _summary(done: Separated, changes: Counter[Change]) -> str:
    separated = len(done.songs) - len(done.reused)
    sentences = [f"Songs: {separated} separated, {len(done.reused)} already done, {len(done.failed)} failed."]
    sentences += [f"{count} separated again, because {change}." for change, count in changes.items()]
    return " ".join(sentences)


@dataclass(frozen=True)
class _StemWriter:
    separator: Separator
    selection: StemSelection
    output: Output
    namer: OutputPaths
    drafts: Path
    recipe: Recipe | None  # None keeps no receipts
    fresh: bool

    def stems_of(self, song: Song) -> SongStems:
        if os.path.isdir(song.path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
            raise UserError(f"The folder {printable(song.path)} cannot be read. Check its rights.")
        # Reserved first, so that a song's name does not depend on whether an earlier one is broken.
        reserved = self.namer.reserve(song, self.selection.names, self.output.encoding.format)
        if self.recipe and not song.is_pipe:
            return self._with_receipt(song, reserved, self.recipe)
        drafts, stems = self._draft(_open(song, self.drafts), reserved)
        _publish(drafts, stems)
        return stems

    def _with_receipt(self, song: Song, reserved: Reserved, recipe: Recipe) -> SongStems:
        out = self.output.folder
        file = ReceiptFile(out, self.drafts, reserved.values())
        earlier = file.read()
        change = None
        if earlier and not self.fresh:
            change = file.change(earlier, song.path, recipe)
            if change is None:
                progress.report(1, "is already done")
                paths = {name: out / stem.path for name, stem in earlier.stems.items()}
                return SongStems(paths, earlier.warnings, reused=True)

        audio, content = _open_with_fingerprint(song)
        drafts, stems = self._draft(audio, reserved)
        entries = {
            name: Stem(path=path.relative_to(out).as_posix(), content=Fingerprint.of_stem(drafts[name]))
            for name, path in stems.paths.items()
        }
        receipt = Receipt(recipe=recipe, song=content, stems=entries, warnings=stems.warnings)
        if earlier:
            file.remove_outdated(earlier, receipt)
        # The receipt comes first. It holds only once the stems match it, so no kill loses a finished song.
        file.write(receipt)
        _publish(drafts, stems)
        return replace(stems, change=change)

    def _draft(self, audio: AudioFile, reserved: Reserved) -> tuple[dict[str, Path], SongStems]:
        """Separate the song into drafts. The result has them by stem, and where they belong."""
        names = self.selection.names
        files = separate_file(
            self.separator,
            audio,
            self.selection,
            self.output.encoding,
            self.drafts,
            lambda stem, extension: self.drafts / f"{names.index(stem)}.{extension}",
        )
        paths = {name: reserved[name, draft.suffix.lstrip(".")] for name, draft in files.paths.items()}
        return files.paths, SongStems(paths, files.warnings)


def _publish(drafts: dict[str, Path], stems: SongStems) -> None:
    for name, draft in drafts.items():
        publish(draft, stems.paths[name])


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

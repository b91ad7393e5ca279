"""Separating a user's songs into files."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from svs.audio.read import printable
from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.folder import model_digest
from svs.registry.reference import open_model
from svs.separation.batch import Output, SongStems, StemWriter
from svs.separation.drafts import draft_folder
from svs.separation.naming import OutputPaths, find_songs
from svs.separation.receipts import Change, Recipe
from svs.separation.separator import Separator
from svs.separation.stem_selection import StemSelection
from svs.settings import Settings
from svs.tracking.code_identity import code_identity
from svs.workspace import Workspace

log = logging.getLogger(__name__)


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
        writer = StemWriter(separator, selection, output, namer, drafts, recipe, fresh)
        with closing(writer.write(songs)) as results:
            for song, stems in results:
                if isinstance(stems, UserError):
                    done.failed[printable(song.path)] = str(stems)
                    continue
                done.add(printable(song.path), stems)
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

"""Finding the songs among a user's files and folders, and naming their stems so that none is overwritten."""

import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath

from svs.audio.limits import TruncatedError
from svs.audio.read import NotAudioError, open_audio, printable
from svs.errors import UserError, suggest
from svs.separation.receipts import written_stems

DEFAULT_FILENAME = "{track}/{stem}.{ext}"
STANDARD_INPUT = Path("-")
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "lost+found", "$RECYCLE.BIN", "System Volume Information")
FIELDS = ("track", "trackext", "stem", "ext")
FIELD = re.compile(r"\{([^{}]*)\}")
# A file with one of these that cannot be read is a broken song; any other is skipped.
AUDIO_SUFFIXES = re.compile(
    r"\.(wav|wave|rf64|w64|flac|mp[234]|m4[ab]|aac|og[ga]|opus|aif[fc]?|caf|wma|wv|ape|mka)", re.IGNORECASE
)


@dataclass(frozen=True)
class Song:
    path: Path
    folder: str = ""  # where it lies within the folder that the user named

    @property
    def is_standard_input(self) -> bool:
        return self.path == STANDARD_INPUT and not self.path.is_file()

    @property
    def is_pipe(self) -> bool:
        with suppress(OSError):  # `open_audio` says what is wrong with the path
            return self.is_standard_input or self.path.is_fifo()
        return False


def find_songs(inputs: Sequence[Path], out: Path) -> tuple[list[Song], list[Path]]:
    """The songs, each once, and the files of the folders that are not audio.

    `out` is not searched, unless it is named itself. The stems that batches wrote there are then no songs.
    """
    songs: dict[str, Song] = {}
    skipped = []
    for given in inputs:
        if not os.path.isdir(given):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
            songs.setdefault(os.path.realpath(given), Song(given))
            continue
        stems = written_stems(given) if given.resolve() == out.resolve() else set()
        for path in _visible_files(given, out.resolve()):
            if path in stems:
                continue
            if _is_song(path):
                songs.setdefault(os.path.realpath(path), Song(path, str(path.parent.relative_to(given))))
            else:
                skipped.append(path)
    return list(songs.values()), skipped


def _visible_files(folder: Path, out: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    above = (*above, folder.resolve())  # a link may lead back up
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        if len(above) == 1:
            raise
        yield folder  # it is listed with the songs that fail
        return
    for entry in entries:
        hidden = entry.name.startswith(".") and not entry.name.startswith("...")  # a title may start so
        if hidden or entry.name in SYSTEM_FOLDERS:
            continue
        if not os.path.isdir(entry):  # noqa: PTH112 (Path.is_dir raises where rights are lacking)
            yield entry
        elif entry.resolve() not in (out, *above):
            yield from _visible_files(entry, out, above)


def _is_song(path: Path) -> bool:
    try:
        return bool(AUDIO_SUFFIXES.fullmatch(path.suffix) or open_audio(path))
    except UserError as error:
        return isinstance(error, TruncatedError) or not isinstance(error, NotAudioError)


class OutputPaths:
    """Gives each song paths under `out` that are no other song's, and no input's."""

    def __init__(self, out: Path, template: str, songs: Sequence[Song]) -> None:
        _check_template(template, len(songs))
        self._out = out
        self._template = template
        self._taken = {_key(song.path) for song in songs}

    def reserve(self, song: Song, stems: Sequence[str], extension: str) -> dict[tuple[str, str], Path]:
        """Paths by stem and extension. WAV is always among them, for a stem that would clip."""
        name = "stdin" if song.is_standard_input else song.path.stem
        track = re.sub(r"(?<=.)\.stem$", "", name, flags=re.IGNORECASE)
        for count in itertools.count(1):
            numbered = track if count == 1 else f"{track} ({count})"
            paths = {
                (stem, ext): self._path(song, track=numbered, stem=stem, ext=ext)
                for stem, ext in itertools.product(stems, (extension, "wav"))
            }
            keys = set(map(_key, paths.values()))
            if not keys & self._taken:
                break
            if "{track}" not in self._template:
                raise UserError(
                    f"Its stems would overwrite {printable(song.path)}. Choose another -o folder."
                )
        self._taken |= keys
        return paths

    def _path(self, song: Song, **values: str) -> Path:
        values["trackext"] = song.path.suffix.lstrip(".")
        filled = FIELD.sub(lambda field: as_file_name(values[field[1]]), self._template)
        return self._out / printable(song.folder) / filled


def as_file_name(text: str) -> str:
    """`text` as one part of a path, which names neither its folder nor the one above."""
    name = re.sub(r"[/\0]", "_", printable(text))
    return f"_{name}" if name in ("", ".", "..") else name


def _key(path: Path) -> str:
    """The same for names that some file system takes as one."""
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()


def _check_template(template: str, songs: int) -> None:
    fields = FIELD.findall(template)
    for field in fields:
        if field not in FIELDS:
            raise UserError(f"--filename: there is no field {{{field}}}. {suggest(field, FIELDS)}")
    for needed in ("stem", "track") if songs > 1 else ("stem",):
        if needed not in fields:
            raise UserError(f"--filename: the files would overwrite each other. Put {{{needed}}} in it.")
    if "ext" not in fields:
        raise UserError("--filename: the format decides the extension. End it with .{ext}.")
    if PurePath(template).is_absolute() or ".." in PurePath(template).parts:
        raise UserError("--filename: it leads out of the output folder. Choose the folder with -o.")

"""Stems identified by file and folder names: a folder per song, a folder per stem, or one flat folder."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from svs.data.ingest.layouts.names import ParsedName, StemNames, is_filler, normalize_text
from svs.data.ingest.layouts.track import (
    FoundTracks,
    SongLocation,
    StemSource,
    Track,
    common_prefix,
    location_of,
)
from svs.data.ingest.layouts.vocabulary import IGNORE, WEAK_WORDS
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS


@dataclass(frozen=True)
class _File:
    path: PurePosixPath
    place: SongLocation  # of the folder that holds it, or that holds its stem's folder
    reading: ParsedName
    in_stem_folder: bool = False


def find_in_folders(paths: list[PurePosixPath], names: StemNames, layout: str, found: FoundTracks) -> None:
    files = [_File(path, (place := location_of(path.parent)), _read(path, place, names)) for path in paths]
    groups: dict[SongLocation, list[_File]] = defaultdict(list)
    for file in _with_stem_folders(files, names):
        groups[file.place].append(file)
    top = common_prefix([place.path for place in groups])
    recurring = Counter(stem for group in groups.values() for stem in {file.reading.stem for file in group})

    for place, named in groups.items():
        group = _with_mixtures(named)
        songs: dict[str, list[_File]] = defaultdict(list)
        by_title = layout == "stem-folders" or (
            layout == "auto" and _has_several_songs(group, place.path == top)
        )
        for file in group:
            songs[normalize_text(file.reading.title) if by_title else ""].append(file)
        for song in songs.values():
            if not _is_song(song, recurring):
                found.leave_out([file.path for file in song], "its name tells no stem")
                continue
            title = min(file.reading.title for file in song) if by_title else ""
            found.tracks.append(Track(place.below(title), [StemSource(f.reading.stem, f.path) for f in song]))
            found.guessed |= {file.path: file.reading.stem for file in song if not file.reading.known}


def _read(path: PurePosixPath, place: SongLocation, names: StemNames) -> ParsedName:
    """The song's title may be "Bass Line": it is stripped from the name before a stem is looked for."""
    label, song = path.stem, place.path[-1] if place.path else ""
    if own := names.read_own(label, path.suffix):
        return own
    if song and not names.alone(song):
        if normalize_text(label) == normalize_text(song):
            return ParsedName(MIXTURE)
        if normalize_text(label[: len(song)]) == normalize_text(song) and label[
            len(song) : len(song) + 1
        ] in tuple(" _-."):
            rest = names.read(label[len(song) :].lstrip(" _-."))
            return ParsedName(rest.stem, f"{song} {rest.title}".strip(), rest.known)
    return names.read(label)


def _with_stem_folders(files: list[_File], names: StemNames) -> list[_File]:
    """The files again, those below a folder such as `vocals/` taking their stem from it."""
    stem_of = {folder: names.alone(folder) for folder in {part for file in files for part in file.place.path}}
    named: dict[SongLocation, set[str]] = defaultdict(set)  # the stems that the files of each folder name
    for file in files:
        if file.reading.known and is_filler(file.reading.title):
            named[file.place].add(file.reading.stem)
    # A song may be called "Piano". Its file names show that it is a song.
    songs = {
        place for place, stems in named.items() if len(stems) > 1 and stems & {VOCALS, MIXTURE, ACCOMPANIMENT}
    }

    def stem_folders(file: _File) -> Iterable[tuple[SongLocation, str]]:
        for depth, folder in reversed(list(enumerate(file.place.path))):
            if (stem := stem_of[folder]) and file.place not in songs:
                yield SongLocation(file.place.split, file.place.path[:depth]), stem

    sibling_stems: dict[SongLocation, set[str]] = defaultdict(set)
    for file in files:
        for parent, stem in stem_folders(file):
            sibling_stems[parent].add(stem)
    stem_folder_of = {}
    for file in files:
        for parent, stem in stem_folders(file):
            folder, *between = file.place.path[len(parent.path) :]
            if (
                stem == IGNORE
                or len(sibling_stems[parent]) > 1
                or not (between or normalize_text(folder) in WEAK_WORDS)
            ):
                stem_folder_of[file.path] = (parent, stem, between)
                break
    shared = Counter((stem_folder_of[path][0], normalize_text(path.stem)) for path in stem_folder_of)

    def moved(file: _File) -> _File:
        parent, stem, between = stem_folder_of[file.path]
        own, title = file.reading, file.path.stem
        if own.known and own.stem == IGNORE and is_filler(own.title):
            stem = IGNORE
        if own.known and own.stem == stem and shared[parent, normalize_text(title)] < 2:
            title = own.title  # `vocals/Song_vocals.wav` goes with `drums/Song_drums.wav`
        return _File(file.path, parent, ParsedName(stem, " - ".join(filter(None, [*between, title]))), True)

    return [moved(file) if file.path in stem_folder_of else file for file in files]


def _with_mixtures(group: list[_File]) -> list[_File]:
    """Beside `Song - Vocals.wav`, `Song.wav` is the mixture."""
    titles = {normalize_text(file.reading.title) for file in group if not is_filler(file.reading.title)}
    return [
        replace(file, reading=ParsedName(MIXTURE, file.path.stem))
        if normalize_text(file.path.stem) in titles and not file.in_stem_folder
        else file
        for file in group
    ]


def _has_several_songs(group: list[_File], is_top: bool) -> bool:
    """Whether the files of one folder belong to several songs, distinguished by their titles."""
    stems: dict[str, set[str]] = defaultdict(set)
    for file in group:
        stems[normalize_text(file.reading.title)].add(file.reading.stem)
    paired = {title for title in stems if title and len(stems[title]) > 1}
    if any(file.in_stem_folder for file in group):
        mostly_paired = 2 * sum(normalize_text(file.reading.title) in paired for file in group) >= len(group)
        return mostly_paired or (
            is_top and any(f.in_stem_folder and not is_filler(f.reading.title) for f in group)
        )
    whole = [title for title in paired if _is_whole_song(title, stems[title])]
    return len(whole) > 1 or (is_top and bool(whole) and "" not in stems)


def _is_whole_song(title: str, stems: set[str]) -> bool:
    """`vocals_2` and `accompaniment_2` are a second song, but `Vocals 2` and `Guitar 2` are second parts."""
    if is_filler(title):
        return any(map(str.isdigit, title)) and bool(stems & {ACCOMPANIMENT, MIXTURE, OTHER})
    return bool(stems & {VOCALS, MIXTURE, ACCOMPANIMENT})


def _is_song(files: list[_File], recurring: Counter[str]) -> bool:
    """A folder of finished mixes is not a song, even if one of them is called "Piano Man"."""
    known = [file for file in files if file.reading.known]
    return (
        len(known) == len(files)
        or len({file.reading.stem for file in known}) > 1
        or any(is_filler(file.reading.title) or file.reading.stem == VOCALS for file in known)
        or (
            all(recurring[file.reading.stem] > 1 for file in files)
            and len({f.reading.stem for f in files}) > 1
        )
    )

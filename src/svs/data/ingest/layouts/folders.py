"""Stems identified by file and folder names: a folder per song, a folder per stem, or one flat folder."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePosixPath

from svs.data.ingest.layouts.track import FoundTracks, Track
from svs.data.ingest.names.location import SongLocation, common_prefix, location_of
from svs.data.ingest.names.parse import (
    INSTRUMENTS,
    OWN_NAME,
    ParsedName,
    StemNames,
    describes_part,
    is_filler,
    normalize_text,
    words,
)
from svs.data.ingest.names.siblings import Labels, read_folder, stereo_pairs, title_key
from svs.data.ingest.names.titles import (
    Files,
    NamedFile,
    grouped,
    has_several_songs,
    stems_of,
    with_mixtures,
    without_open_brackets,
    without_track_numbers,
)
from svs.data.ingest.names.vocabulary import IGNORE, PART_WORDS, WEAK_WORDS
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS


def find_in_folders(paths: list[PurePosixPath], names: StemNames, layout: str, found: FoundTracks) -> None:
    groups: dict[SongLocation, Files] = defaultdict(list)
    for file in _with_stem_folders(_read_files(paths, names), names):
        groups[file.place].append(file)
    groups = {
        place: without_track_numbers(with_mixtures(without_open_brackets(files)))
        for place, files in groups.items()
    }
    top = common_prefix([place.path for place in groups])
    by_title = {
        place
        for place, files in groups.items()
        if layout == "stem-folders" or (layout == "auto" and has_several_songs(files, place.path == top))
    }
    recurring = Counter(stem for files in groups.values() for stem in stems_of(files))
    _join_subfolders(groups, by_title, names, found)

    lone = []
    for place, files in groups.items():
        for song in grouped(files).values() if place in by_title else [files]:
            if not _is_song(song, recurring):
                found.leave_out([file.path for file in song], "its name tells no stem")
                continue
            title = min(file.reading.title for file in song) if place in by_title else ""
            track = Track(place.below(title), [found.part(file.path, file.reading) for file in song])
            found.tracks.append(track)
            if place not in by_title:
                found.warnings += _differing_titles(song) if layout == "auto" else []
            elif len(stems := stems_of(song)) == 1 and not stems & {MIXTURE, IGNORE}:
                lone.append(track)
    if len({track.parts[0].stem for track in lone}) > 1:  # a few instrumentals among whole songs are songs
        for track in lone:
            track.unpaired = True


def _read_files(paths: list[PurePosixPath], names: StemNames) -> Files:
    pairs = stereo_pairs(paths)
    folders: dict[PurePosixPath, Labels] = defaultdict(dict)
    for path in paths:
        folders[path.parent][path] = pairs[path][0] if path in pairs else path.stem
    files = {}
    for folder, labels in folders.items():
        place = location_of(folder)
        for path, reading in read_folder(labels, place.path[-1] if place.path else "", names).items():
            files[path] = NamedFile(path, labels[path], place, reading)
    return [files[path] for path in paths]


def _with_stem_folders(files: Files, names: StemNames) -> Files:
    """The files again, those below a folder such as `vocals/` taking their stem from it."""
    readings = {folder: names.read(folder) for folder in {part for file in files for part in file.place.path}}
    named: dict[SongLocation, set[str]] = defaultdict(set)  # the stems that the files of each folder name
    for file in files:
        if file.reading.is_bare and not file.reading.alternative:
            named[file.place].add(file.reading.stem)
    # A song may be called "Piano". Its file names show that it is a song.
    songs = {
        place for place, stems in named.items() if len(stems) > 1 and stems & {VOCALS, MIXTURE, ACCOMPANIMENT}
    }

    def stem_folders(file: NamedFile) -> Iterable[tuple[SongLocation, str]]:
        for depth, folder in reversed(list(enumerate(file.place.path))):
            if readings[folder].is_bare and file.place not in songs:
                yield SongLocation(file.place.split, file.place.path[:depth]), readings[folder].stem

    sibling_stems: dict[SongLocation, set[str]] = defaultdict(set)
    for file in files:
        for parent, stem in stem_folders(file):
            sibling_stems[parent].add(stem)
    parents = {}
    for file in files:
        for parent, stem in stem_folders(file):
            folder, *between = file.place.path[len(parent.path) :]
            if (
                stem == IGNORE
                or len(sibling_stems[parent]) > 1
                or not (between or normalize_text(folder) in WEAK_WORDS)
            ):
                parents[file.path] = parent
                break
    shared = Counter(
        (parents[f.path], normalize_text(f.label), f.path.parent) for f in files if f.path in parents
    )
    in_several = Counter((parent, label) for parent, label, _ in shared)

    def moved(file: NamedFile) -> NamedFile:
        parent = parents[file.path]
        is_shared = in_several[parent, normalize_text(file.label)] > 1
        folder = readings[file.place.path[len(parent.path)]]
        if file.reading.alternative == folder.stem:  # the folder settles `drums/My Voice_drums.wav`
            file = replace(file, reading=names.read(file.label))
        return _in_stem_folder(file, parent, folder, is_shared)

    return [moved(file) if file.path in parents else file for file in files]


def _in_stem_folder(file: NamedFile, parent: SongLocation, folder: ParsedName, is_shared: bool) -> NamedFile:
    """`is_shared` if a file below another stem's folder has the same name, which is then a song's title."""
    name, *between = file.place.path[len(parent.path) :]
    own = file.reading
    reading = ParsedName(folder.stem, file.label, reason=f"its folder is called {name}")
    if folder.reason == OWN_NAME:
        reading = replace(reading, reason=OWN_NAME)
    if own.is_bare and own.stem == IGNORE:
        reading = replace(reading, stem=IGNORE)
    if own.known and own.stem == reading.stem and not is_shared:
        reading = replace(
            reading, title=own.title
        )  # `vocals/Song_vocals.wav` goes with `drums/Song_drums.wav`
    elif own.is_bare and own.stem == VOCALS and not is_shared:
        reading = replace(reading, alternative=VOCALS)
    if own.known and describes_part(own.title):  # but `instrumental/inst_2.wav` is a whole song's
        names_part = own.stem in (VOCALS, *INSTRUMENTS)
    else:
        names_part = describes_part(file.label) and any(
            word in PART_WORDS for word, _, _ in words(file.label)
        )
    names_part = all(map(describes_part, between)) and (names_part or any(map(str.isalpha, between)))
    title = " - ".join(filter(None, [*between, reading.title]))
    return NamedFile(file.path, file.label, parent, replace(reading, title=title), folder, names_part)


def _join_subfolders(
    groups: dict[SongLocation, Files], by_title: set[SongLocation], names: StemNames, found: FoundTracks
) -> None:
    """Move the files of `Song/Rhythm Section/` and `Song/Drums/Toms/` up to their song."""
    for depth in range(max((len(place.path) for place in groups), default=0), 0, -1):
        children: dict[SongLocation, list[SongLocation]] = defaultdict(list)
        for place in groups:
            if len(place.path) == depth:
                children[SongLocation(place.split, place.path[:-1])].append(place)
        for parent, places in children.items():
            if by_title & {parent, *places}:
                continue
            parts = [place for place in places if _is_song(groups[place], Counter())]
            if not _are_parts_of_song(groups.get(parent, []), {p.path[-1]: groups[p] for p in parts}, names):
                continue
            for place in parts:
                files = groups.pop(place)
                song = groups.setdefault(parent, [])
                if VOCALS in stems_of(files) & stems_of(song) and not names.alone(place.path[-1]):
                    found.warnings.append(
                        f"The vocals in {files[0].path.parent} are added to those of the folder above. "
                        "If they are another song or other takes, move them."
                    )
                song += files


def _are_parts_of_song(own: Files, subfolders: dict[str, Files], names: StemNames) -> bool:
    """Unlike these, the folders of songs hold voices and a band, or repeat each other's file names."""
    if any(VOCALS in (stems := stems_of(files)) and len(stems) > 1 for files in subfolders.values()):
        return False
    if {VOCALS, ACCOMPANIMENT} <= stems_of(own) or any(MIXTURE in stems_of(f) for f in subfolders.values()):
        return False
    every_file = [file for files in (own, *subfolders.values()) for file in files]
    for same_name in grouped(every_file, lambda file: normalize_text(file.label)).values():
        if len({file.path.parent for file in same_name}) > 1 and not all(f.stem_folder for f in same_name):
            return False
    if any(file.title == title_key(name) for name, files in subfolders.items() for file in files):
        return False  # `Rain/Rain - Vocals.wav`
    unnamed = [
        stems_of(files) - {OTHER}
        for name, files in subfolders.items()
        if stems_of(files) != {names.alone(name)}
    ]
    if sum(map(len, unnamed)) > len(set().union(*unnamed)):
        return False  # two of them have the same stem
    has_stem = any(file.reading.is_bare or file.stem_folder for file in own if file.reading.stem != IGNORE)
    return has_stem or (len(subfolders) > 1 and 2 * len(unnamed) <= len(subfolders))


def _differing_titles(song: Files) -> list[str]:
    """A warning for `Rain - Vocals` and `Snow - Instrumental`, which have no word in common."""
    readings = [file.reading for file in song]
    if any(f.stem_folder for f in song) or stems_of(song) - {VOCALS, MIXTURE} != {ACCOMPANIMENT}:
        return []
    if len(song) < 2 or any(r.title_follows or describes_part(r.title) for r in readings):
        return []
    if set.intersection(*({word for word, _, _ in words(r.title) if not is_filler(word)} for r in readings)):
        return []
    return [
        f"{', '.join(str(file.path) for file in song)} have different titles, but are taken as one song. "
        "If they are not, set data.layout=stem-folders."
    ]


def _is_song(files: Files, recurring: Counter[str]) -> bool:
    """A folder of finished mixes is not a song, even if one of them is called "Piano Man"."""
    known = [file for file in files if file.reading.known]
    return (
        len(known) == len(files)
        or len(stems_of(known)) > 1
        or any(describes_part(file.reading.title) or file.reading.stem == VOCALS for file in known)
        or (all(recurring[file.reading.stem] > 1 for file in files) and len(stems_of(files)) > 1)
    )

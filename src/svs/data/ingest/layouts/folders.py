"""A folder per song, a folder per stem, or one flat folder. The songs are found first, and then named."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePosixPath

from svs.data.ingest.layouts.probe import Probe
from svs.data.ingest.layouts.song_stems import read_stems
from svs.data.ingest.layouts.songs import Evidence, Files, Song, SourceFile, TitledFiles, are_several
from svs.data.ingest.layouts.track import NO_STEM, FoundTracks, Track
from svs.data.ingest.names.location import SongLocation, common_prefix, location_of
from svs.data.ingest.names.parse import (
    ANY,
    INSTRUMENTS,
    OWN_NAME,
    ParsedName,
    StemNames,
    describes_part,
    is_filler,
    normalize_text,
    read_name,
    words,
)
from svs.data.ingest.names.siblings import TITLE_ONLY, read_together, stereo_pairs
from svs.data.ingest.names.titles import Title, is_part_name, possible_titles, title_key, without_track_number
from svs.data.ingest.names.vocabulary import IGNORE, ROLE_WORDS, WEAK_WORDS
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS
from svs.settings.schema import DataSettings

Places = dict[SongLocation, Files]

UNNAMED = ParsedName(IGNORE, reason=NO_STEM)  # left out, unless the user names it


def find_in_folders(
    paths: list[PurePosixPath], names: StemNames, data: DataSettings, probe: Probe, found: FoundTracks
) -> None:
    places = _by_place(_with_stem_folders(_source_files(paths), names, probe))
    top = common_prefix([place.path for place in places])
    titled = {place: TitledFiles(files, probe).songs() for place, files in places.items()}
    several = {}
    for place, songs in titled.items():
        if data.layout == "auto" and are_several(songs, place.path == top, _elsewhere(place, places), probe):
            several[place] = songs
            found.warnings += _doubt_several(songs, probe)
        elif data.layout == "stem-folders":
            several[place] = songs
    _join_subfolders(places, set(several), probe, found)

    located = [(place.below(song.title), song) for place, songs in several.items() for song in songs]
    for place, files in places.items():
        if place not in several:
            song = _only_song(place, files, titled.get(place, []))
            is_named = data.layout == "auto" and place.path == top and _is_named_by_title(song, names)
            located.append((place.below(song.title) if is_named else place, song))
            found.warnings += _doubt_one(song, titled.get(place, []), probe) if data.layout == "auto" else []

    read = [read_stems(song, names, probe, data.correct_by_audio) for _, song in located]
    recurring = Counter(stem for readings in read for stem in {r.stem for r in readings.values()})
    for (place, song), readings in zip(located, read, strict=True):
        elsewhere = (other.files[0].path for _, other in located if other is not song)
        paths = [file.path for file in readings]
        is_song = _tells_stems(list(readings.values()), recurring)
        if is_song or (place.path != top and len(paths) > 2 and probe.have_own_length(paths, elsewhere)):
            found.tracks.append(Track(place, [found.part(file.path, r) for file, r in readings.items()]))
        else:
            found.leave_out(paths, NO_STEM)


def _source_files(paths: list[PurePosixPath]) -> Files:
    pairs = stereo_pairs(paths)
    files = []
    for path in paths:
        label = unicodedata.normalize("NFC", pairs[path][0] if path in pairs else path.stem)
        place = location_of(path.parent)
        files.append(SourceFile(path, label, place, read_name(label), possible_titles(label, place.name)))
    return files


def _by_place(files: Files) -> Places:
    places = defaultdict(list)
    for file in files:
        places[file.place].append(file)
    return dict(places)


def _elsewhere(place: SongLocation, places: Places) -> Iterator[PurePosixPath]:
    """A file of each other folder."""
    return (files[0].path for other, files in places.items() if other != place)


def _with_stem_folders(files: Files, names: StemNames, probe: Probe) -> Files:
    """The files again, those below a folder such as `vocals/` taking their stem from it."""
    places = _by_place(files)
    candidates = {place: _stem_folders(place, places, names, probe) for place in places}
    siblings = defaultdict(set)
    for folders in candidates.values():
        for parent, reading in folders.items():
            siblings[parent].add(reading.stem)
    parents: dict[SongLocation, SongLocation] = {}
    for place, folders in candidates.items():
        for parent, reading in folders.items():
            is_sure = parent == place.parent and reading.word not in (*WEAK_WORDS, ANY)
            if is_sure or reading.stem == IGNORE or len(siblings[parent]) > 1:
                parents.setdefault(place, parent)
    folders_of_name = defaultdict(set)
    for file in files:
        folders_of_name[parents.get(file.place), normalize_text(file.label)].add(file.path.parent)

    def moved(file: SourceFile) -> SourceFile:
        parent = parents[file.place]
        is_shared = len(folders_of_name[parent, normalize_text(file.label)]) > 1
        return _in_stem_folder(file, parent, candidates[file.place][parent], is_shared, names)

    return [moved(file) if file.place in parents else file for file in files]


def _stem_folders(
    place: SongLocation, places: Places, names: StemNames, probe: Probe
) -> dict[SongLocation, ParsedName]:
    """Those of a place's folders that are named like a stem, the nearest first, each under its parent.

    A song may be called "Piano", or like a name of the user's. Its files show that it is a song.
    """
    tracks = read_together({file: file.label for file in places[place]}).values()
    sure = [r for r in (read_name(track.text) for track in tracks) if r.is_bare and not r.alternative]
    stems = {reading.stem for reading in sure if reading.stem == VOCALS or reading.word not in ROLE_WORDS}
    if len(stems) > 1 and stems & {VOCALS, MIXTURE, ACCOMPANIMENT}:
        return {}

    def is_song() -> bool:
        named = {names.alone(track.text) for track in tracks} - {None}
        if len(named) > 1 or VOCALS in named:
            return True
        paths = [file.path for file in places[place] if file.reading.stem != MIXTURE]
        has_stems = len(paths) > 1 and any(track.reading.known for track in tracks)
        return has_stems and probe.have_own_length(paths, _elsewhere(place, places))

    folders = {}
    for depth, name in reversed(list(enumerate(place.path))):
        reading = read_name(name) if read_name(name).is_bare else names.read(name)
        if reading.is_bare and (reading.reason != OWN_NAME or not is_song()):
            folders[SongLocation(place.split, place.path[:depth])] = reading
    return folders


def _in_stem_folder(
    file: SourceFile, parent: SongLocation, folder: ParsedName, is_shared: bool, names: StemNames
) -> SourceFile:
    """`is_shared` if a file below another stem's folder has the same name, which is then a song's title."""
    name, *between = file.place.path[len(parent.path) :]
    own = names.read(file.label) if folder.reason == OWN_NAME and folder.word != ANY else file.reading
    reading = ParsedName(folder.stem, reason=f"its folder is called {name}", word=folder.word)
    title = file.label
    if own.is_bare and own.stem == IGNORE:
        reading = own
    elif own.known and own.stem == folder.stem and not is_shared:
        title = own.title  # `vocals/Song_vocals.wav` goes with `drums/Song_drums.wav`
    elif own.is_bare and own.stem == VOCALS and not is_shared:
        reading = replace(reading, alternative=VOCALS)
    if own.known and describes_part(own.title):  # but `instrumental/inst_2.wav` is a whole song's
        names_part = own.stem in (VOCALS, *INSTRUMENTS)
    else:
        names_part = is_part_name(file.label)
    names_part = all(map(describes_part, between)) and (names_part or any(map(str.isalpha, between)))
    title = " - ".join(filter(None, [*between, title]))
    titles = {title_key(text): Title(text, name) for text in (without_track_number(title), title)}
    return SourceFile(file.path, file.label, parent, reading, titles, name, names_part)


def _join_subfolders(places: Places, several: set[SongLocation], probe: Probe, found: FoundTracks) -> None:
    """Move the files of `Song/Rhythm Section/` and `Song/Drums/Toms/` up to their song."""
    for depth in range(max((len(place.path) for place in places), default=0), 0, -1):
        children = defaultdict(list)
        for place in places:
            if len(place.path) == depth:
                children[place.parent].append(place)
        for parent, below in children.items():
            own = places.get(parent, [])
            subfolders = {place.name: places[place] for place in below}
            if several & {parent, *below} or not _are_parts_of_song(own, subfolders):
                continue
            has_vocals = VOCALS in _stems_in(own)
            for place in sorted(below, key=lambda place: not _stems_in(places[place])):
                files = places[place]
                if not _stems_in(files):
                    song = [file.path for file in places.get(parent, [])]
                    if len(files) > 1 and probe.have_own_length([file.path for file in files], song):
                        continue
                    files = [replace(file, reading=UNNAMED, stem_folder=place.name) for file in files]
                del places[place]
                if has_vocals and VOCALS in _stems_in(files) and not read_name(place.name).is_bare:
                    found.warnings.append(
                        f"The vocals in {files[0].path.parent} are added to those of the folder above. "
                        "If they are another song or other takes, move them."
                    )
                has_vocals |= VOCALS in _stems_in(files)
                places.setdefault(parent, []).extend(files)


def _stems_in(files: Files) -> set[str]:
    """The known stems of one folder's files, unless they are finished mixes with titles like "Piano Man"."""
    song = Song(files[0].place.name if files else "", files)
    readings = [name.reading for name in song.read().values()]
    return {reading.stem for reading in readings if reading.known} if _tells_stems(readings) else set()


def _are_parts_of_song(own: Files, subfolders: dict[str, Files]) -> bool:
    """Unlike these, the folders of songs hold voices and a band, or repeat each other's file names."""
    stems = {name: found for name, files in subfolders.items() if (found := _stems_in(files))}
    if any(MIXTURE in found or (VOCALS in found and len(found) > 1) for found in stems.values()):
        return False
    if {VOCALS, ACCOMPANIMENT} <= _stems_in(own):
        return False
    every_file = own + [file for name in stems for file in subfolders[name]]
    labels = {(normalize_text(file.label), file.path.parent): file for file in every_file}
    counts = Counter(label for label, _ in labels)
    if any(counts[label] > 1 and not file.stem_folder for (label, _), file in labels.items()):
        return False
    if any(title_key(file.reading.title) == title_key(name) for name in stems for file in subfolders[name]):
        return False  # `Rain/Rain - Vocals.wav`
    unnamed = [found - {OTHER} for name, found in stems.items() if found != {StemNames({}).alone(name)}]
    if sum(map(len, unnamed)) > len(set().union(*unnamed)):
        return False  # two of them have the same stem
    has_stem = any(file.reading.is_bare for file in own if file.reading.stem != IGNORE)
    has_title = bool(own) and all(title_key(own[0].place.name) in file.titles for file in every_file)
    return has_stem or has_title or (len(stems) > 1 and 2 * len(unnamed) <= len(stems))


def _only_song(place: SongLocation, files: Files, titled: list[Song]) -> Song:
    """All `files`, under the title that they all have or else under their folder's."""
    if len(titled) == 1 and titled[0].evidence and len(titled[0].files) == len(files):
        return titled[0]
    return Song("" if read_name(place.name).is_bare else place.name, files)


def _is_named_by_title(song: Song, names: StemNames) -> bool:
    """A source of one song is named by its files' title, unless they are a session's tracks."""
    titles = {title_key(without_track_number(names.read(file.label).title)) for file in song.files}
    stems = {names.read(name.text).stem if name.text else MIXTURE for name in song.read().values()}
    has_band = song.evidence == Evidence.BAND or bool(stems & {MIXTURE, ACCOMPANIMENT})
    has_one_title = titles == {title_key(without_track_number(song.title))} and VOCALS in stems
    return bool(song.evidence) and (has_band or has_one_title)


def _doubt_several(songs: list[Song], probe: Probe) -> list[str]:
    """Titles without a band may as well be players, if they have one length."""
    first = songs[0].files[0]
    second = songs[-1].files[0]
    is_doubtful = songs[0].evidence and all(song.evidence < Evidence.BAND for song in songs)
    has_mixture = any(name.reading.stem == MIXTURE for name in songs[0].read().values())
    if not is_doubtful or has_mixture or first.stem_folder or not probe.same_length(first.path, second.path):
        return []
    return [
        f"{first.path} and {second.path} have one length, but are taken as different songs by their titles. "
        "If they are one song, set data.layout=song-folders."
    ]


def _doubt_one(song: Song, titled: list[Song], probe: Probe) -> list[str]:
    """A warning for a whole song beside another title of another length, and for two unrelated halves."""
    readings = [file.reading for file in song.files]
    if len(titled) < 2 or any(reading.is_bare for reading in readings):
        return []
    first = titled[0].files[0].path
    lengths_differ = titled[0].evidence >= Evidence.VOICE and not any(
        probe.same_length(first, other.files[0].path) for other in titled[1:]
    )
    is_pair = {reading.stem for reading in readings} - {VOCALS, MIXTURE} == {ACCOMPANIMENT}
    are_titles = not any(reading.title_follows or describes_part(reading.title) for reading in readings)
    title_words = [{word for word, _, _ in words(r.title) if not is_filler(word)} for r in readings]
    if not (lengths_differ or (is_pair and are_titles and not set.intersection(*title_words))):
        return []
    listed = ", ".join(str(other.files[0].path) for other in titled[:3])
    return [
        f"{listed} have different titles, but are taken as one song. "
        "If they are not, set data.layout=stem-folders."
    ]


def _tells_stems(readings: list[ParsedName], recurring: Counter[str] | None = None) -> bool:
    """A folder of finished mixes is not a song, even if one of them is called "Piano Man"."""
    stems = {reading.stem for reading in readings}
    known = [r for r in readings if r.known and (r.reason != TITLE_ONLY or len(stems) != 2)]
    return (
        all(reading.known for reading in readings)
        or len({reading.stem for reading in known}) > 1
        or any(describes_part(reading.title) or reading.stem == VOCALS for reading in known)
        or (len(stems) > 1 and all(recurring and recurring[stem] > 1 for stem in stems))
    )

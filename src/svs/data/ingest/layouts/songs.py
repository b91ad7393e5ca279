"""Which files of one folder are a song, by their titles, their lengths and what their mixture holds.

The user's names for stems have no part in this.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from itertools import islice
from pathlib import PurePosixPath

from svs.data.ingest.layouts.probe import Probe
from svs.data.ingest.names.location import SongLocation
from svs.data.ingest.names.parse import (
    INSTRUMENTS,
    SEGMENTS,
    ParsedName,
    describes_part,
    is_filler,
    read_name,
)
from svs.data.ingest.names.siblings import TrackName, is_title_of, read_together
from svs.data.ingest.names.titles import Title, is_part_name, title_key, without_track_number
from svs.data.ingest.names.vocabulary import BACKING_TRACKS, COLLECTIONS, ROLE_WORDS, WHOLE_SONG_WORDS
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS

MAX_MIXTURES = 3  # a folder with more holds several songs, and is not listened to
MAX_HEARD = 12  # titles that a mixture is compared with


@dataclass(frozen=True, eq=False)
class SourceFile:
    path: PurePosixPath
    label: str  # its name without the extension, or the mark of a stereo pair's side
    place: SongLocation  # of the folder that holds it, or that holds its stem's folder
    reading: ParsedName  # of its name, or of its stem's folder
    titles: Mapping[str, Title]  # that it may have, by their keys
    stem_folder: str = ""
    names_part: bool = False  # in a stem's folder, it is named like a track ("Kick In") and not like a song


Files = list[SourceFile]


class Evidence(IntEnum):
    """How much the files of one title look like a whole song."""

    NONE = 0
    STEMS = 1  # several stems, as a microphone or a player of one song may have too
    VOICE = 2  # a voice and an instrument, or a length that no other file has
    BAND = 3  # also an accompaniment, a mixture or a file called other


@dataclass(frozen=True)
class Song:
    title: str
    files: Files
    evidence: Evidence = Evidence.NONE

    def read(self) -> dict[SourceFile, TrackName]:
        """Each file's name, without the title and the words that the files share."""
        key = title_key(self.title)
        rests = {file: file.titles[key].rest if key in file.titles else file.label for file in self.files}
        in_folders = {file: TrackName(file.stem_folder, file.reading) for file in rests if file.stem_folder}
        return read_together({file: rests[file] for file in rests if file not in in_folders}) | in_folders


def stems_of(files: Files) -> set[str]:
    return {file.reading.stem for file in files}


def is_backing_track(names: Mapping[SourceFile, TrackName], probe: Probe) -> bool:
    """Whether these are a mixture, and under an unknown name a part of it, as `Snow (Playback)` is."""
    mixtures = [file for file, name in names.items() if name.reading.stem == MIXTURE]
    others = {name.reading.stem: file for file, name in names.items() if file not in mixtures}
    if not mixtures or len(others) != 1:
        return False
    stem, file = others.popitem()
    if names[file].reading.known:
        return False
    return stem in BACKING_TRACKS or probe.holds(mixtures[0].path, file.path)


class TitledFiles:
    """The files of one folder, under every title that they may have."""

    def __init__(self, files: Files, probe: Probe) -> None:
        self._files = files
        self._probe = probe
        self._members: dict[str, Files] = defaultdict(list)
        for file in files:
            for key in dict.fromkeys(["", *file.titles]):
                self._members[key].append(file)
        self._names_stems = cache(self._is_followed_by_stems)
        self._has_own_length = cache(lambda key: self._have_own_length(self._members[key]))

    def songs(self) -> list[Song]:
        """The longest titles choose their files first. Those that are left are grouped by their own names."""
        songs: dict[str, Song] = {}
        taken: set[SourceFile] = set()
        for key in sorted(filter(None, self._members), key=len, reverse=True):
            free = [file for file in self._members[key] if file not in taken]
            song = self._song(key, free) if len(free) > 1 else None
            if not song:
                continue
            inner = dict.fromkeys(t for file in self._members[key] for t in file.titles if t in songs)
            for title in inner:
                first = songs[title].files[0]
                is_part = songs[title].evidence < Evidence.BAND and _may_be_part(first, title, key)
                if is_part and self._probe.same_length(first.path, song.files[0].path):
                    song.files.extend(songs.pop(title).files)
            songs[key] = song
            taken.update(song.files)
        others = defaultdict(list)
        for file in self._files:
            if file not in taken:
                others[title_key(_own_title(file))].append(file)
        return [*songs.values()] + [Song(min(map(_own_title, files)), files) for files in others.values()]

    def _song(self, key: str, files: Files) -> Song | None:
        title = min((file.titles[key] for file in files), key=lambda title: title.text)
        names = Song(title.text, files).read()
        readings = {
            file: name.reading
            for file, name in names.items()
            if name.reading.known or not describes_part(name.text)
        }
        is_one_track = len(files) < 3 and len({names[file].text for file in readings}) < 2
        if is_one_track or not is_title_of(title.text, readings.values()):
            return None
        plain = {file: r for file, r in readings.items() if file.stem_folder or _is_plain(r)}
        is_stem_name = read_name(without_track_number(title.text)).is_bare
        if is_stem_name and not any(reading.is_bare for reading in plain.values()):
            return None  # `inst_Rain` and `inst_Snow`
        evidence = _evidence(title, list(plain.values()))
        if evidence < Evidence.BAND and self._is_inside_song(key, files[0], evidence):
            return None
        if is_backing_track(names, self._probe):
            return Song(title.text, files, Evidence.BAND)
        could_be_part = is_part_name(title.text) or (title.follows and describes_part(title.text))
        if evidence < Evidence.VOICE and not could_be_part and self._have_own_length(files):
            return Song(title.text, files, Evidence.VOICE)
        if not evidence:
            return None
        sure = {file: reading for file, reading in plain.items() if reading.known} or plain
        files = [file for file in files if file in sure or self._belongs(file, key, names[file], sure)]
        return Song(title.text, files, evidence)

    def _is_inside_song(self, key: str, file: SourceFile, evidence: Evidence) -> bool:
        """`Snow - Ann Vox` and `Snow - Ann Gtr` are of the song of `Snow - Drums`."""
        for outer in ("", *file.titles):
            other = next((member for member in self._members[outer] if key not in member.titles), None)
            if not other or not key.startswith(outer):
                continue
            if evidence < Evidence.VOICE and not _ends_title(file, key, outer) and self._names_stems(outer):
                return True
            if _may_be_part(file, key, outer) and self._has_own_length(outer):
                return True
        return False

    def _is_followed_by_stems(self, key: str) -> bool:
        files = [file for file in self._members[key] if not file.stem_folder]
        readings = [read_name(without_track_number(f.titles[key].rest if key else f.label)) for f in files]
        return len({r.stem for r in readings if r.is_bare and (r.title_follows or not r.title)}) > 1

    def _have_own_length(self, files: Files) -> bool:
        """A mixture is left aside, since it may ring on."""
        tracks = [file.path for file in files if file.reading.stem != MIXTURE]
        own = set(files)
        others = (file.path for file in self._files if file not in own)
        return len(files) < len(self._files) and self._probe.have_own_length(tracks, others)

    def _belongs(
        self, file: SourceFile, key: str, name: TrackName, sure: dict[SourceFile, ParsedName]
    ) -> bool:
        """`Rain - Floor Tom` is a track of "Rain", and `Rain Dance - Inst` is another song."""
        if _is_whole(name.reading) and any(reading.stem == name.reading.stem for reading in sure.values()):
            return False
        more_title, *segments = SEGMENTS.split(file.titles[key].rest)
        if not more_title and len(segments) == 1:
            return True
        if len(self._members[key]) == len(self._files) and not segments:
            return True
        return self._probe.same_length(file.path, next(iter(sure)).path)


def _ends_title(file: SourceFile, key: str, outer: str) -> bool:
    """In `Rain Dance - Vox` the dash shows that "Rain Dance" is the title, and not "Rain"."""
    return bool(outer) and " - " in file.titles[key].rest[:3] and " - " not in file.titles[outer].rest[:3]


def _may_be_part(file: SourceFile, key: str, outer: str) -> bool:
    """Whether the title `key` may be a player's in the song `outer`. A number at its end marks a clip."""
    return key.startswith(outer) and not key[-1].isdigit() and not _ends_title(file, key, outer)


def _own_title(file: SourceFile) -> str:
    if file.stem_folder:
        return list(file.titles.values())[-1].text
    return file.reading.title or ("" if file.reading.known else file.label)


def _is_whole(reading: ParsedName) -> bool:
    """Whether a song has just one such file."""
    is_band = reading.stem in (ACCOMPANIMENT, MIXTURE) and reading.word not in ROLE_WORDS
    return is_band or reading.word in WHOLE_SONG_WORDS


def _is_plain(reading: ParsedName) -> bool:
    """Whether what follows a title is a stem's name, and no more of a title."""
    if _is_whole(reading):
        return not reading.title or (reading.title_follows and describes_part(reading.title))
    return reading.title_follows or describes_part(reading.title)


def _evidence(title: Title, readings: list[ParsedName]) -> Evidence:
    stems = {reading.stem for reading in readings}
    known = {reading.stem for reading in readings if reading.known}
    is_qualifier = title.follows and is_filler(title.text) and not any(map(str.isdigit, title.text))
    kinds = {reading.word if reading.stem in INSTRUMENTS else reading.stem for reading in readings}
    if len(kinds) < (3 if known == {MIXTURE} else 2) or is_qualifier:
        return Evidence.NONE
    bands = [r for r in readings if r.word == OTHER or (r.word and r.stem != VOCALS and _is_whole(r))]
    if bands and (len(stems) > 2 or stems & {VOCALS, ACCOMPANIMENT}):
        return Evidence.BAND
    if title.follows:
        return Evidence.NONE if describes_part(title.text) else Evidence.STEMS
    is_song = stems & {VOCALS, MIXTURE} and not is_part_name(SEGMENTS.split(title.text)[-1])
    return Evidence.VOICE if is_song else Evidence.STEMS


def are_several(songs: list[Song], is_top: bool, elsewhere: Iterable[PurePosixPath], probe: Probe) -> bool:
    """Whether the titles of a folder's files are those of songs.

    `is_top` if the folder holds all of the source. `elsewhere` is a file of each other folder.
    """
    if sum(song.evidence == Evidence.BAND for song in songs) > 1 or _repeat_whole_stem(songs):
        return True
    files = [file for song in songs for file in song.files]
    if any(file.stem_folder for file in files):
        return _stem_folders_hold_songs(songs, is_top) and not _mixture_holds_all(songs, probe)
    if len(songs) < 2 or not _titles_differ(songs, is_top) or _mixture_holds_all(songs, probe):
        return False
    are_clips = all(song.title[-1:].isdigit() for song in songs)
    return is_top or are_clips or not probe.have_own_length([file.path for file in files], elsewhere)


def _repeat_whole_stem(songs: list[Song]) -> bool:
    """A song has one acapella and one instrumental."""
    stems: list[str] = []
    for song in songs:
        files = [file for file in song.files if file.stem_folder and file.reading.word in COLLECTIONS]
        if not describes_part(song.title) and not read_name(song.title).is_bare:  # as in `Bass (Karaoke)`
            files += [f for f in song.files if not f.stem_folder and f.reading.word in WHOLE_SONG_WORDS]
        stems += stems_of(files)
    return len(stems) > len(set(stems))


def _is_paired(song: Song) -> bool:
    return bool(song.title) and len({file.stem_folder or file.reading.stem for file in song.files}) > 1


def _titles_differ(songs: list[Song], is_top: bool) -> bool:
    are_paired = all(song.evidence or _is_paired(song) for song in songs)
    stems = [stem for song in songs for stem in {name.reading.stem for name in song.read().values()}]
    recur = len(stems) > len(set(stems))
    if are_paired and recur and any(song.evidence and not is_part_name(song.title) for song in songs):
        return True
    whole = [song for song in songs if song.evidence >= Evidence.VOICE]
    others = [file for song in songs if song.evidence < Evidence.VOICE for file in song.files]
    are_most = sum(len(song.files) for song in whole) >= len(others)
    if len(whole) == 1:
        has_band = whole[0].evidence == Evidence.BAND
        if has_band and VOCALS not in stems_of(whole[0].files):  # a pair among finished mixes
            others = [file for file in others if file.reading.known]
        is_titled = all(file.reading.title and not file.reading.is_bare for file in others)
        return is_top and is_titled and (are_most or has_band)
    return are_most and 2 * sum(file.reading.is_bare for file in others) < len(whole)


def _stem_folders_hold_songs(songs: list[Song], is_top: bool) -> bool:
    files = [file for song in songs for file in song.files]
    paired = [song for song in songs if _is_paired(song)]
    in_pairs = sum(len(song.files) for song in paired)
    if any(song.evidence == Evidence.BAND for song in paired) and 2 * in_pairs >= len(files):
        return True
    titled = [[file for file in song.files if file.stem_folder and not file.names_part] for song in songs]
    if is_top and sum(ACCOMPANIMENT in stems_of(song) for song in titled) > 1:
        return True
    if 2 * sum(map(len, titled)) <= len(files):
        # `vocals/vocals_1.wav` and `drums/drums_1.wav` are a song only if all files pair up like that.
        return is_top and in_pairs == len(files) and not any(is_part_name(song.title) for song in paired)
    return 2 * in_pairs >= len(files) or (is_top and not all(is_filler(song.title) for song in songs))


def _mixture_holds_all(songs: list[Song], probe: Probe) -> bool:
    """Or most, since a quiet track may not be found. A mixture may have any name."""
    mixtures = [
        (f, song) for song in songs for f, name in song.read().items() if name.reading.stem == MIXTURE
    ]
    if len(mixtures) > MAX_MIXTURES:
        return False
    for mixture, own in mixtures:
        others = list(islice((song for song in songs if song is not own), MAX_HEARD))
        held = [song for song in others if any(probe.holds(mixture.path, f.path) for f in song.files[:3])]
        if 2 * len(held) > len(others):
            return True
    return False

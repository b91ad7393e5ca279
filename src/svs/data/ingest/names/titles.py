"""Telling from their titles whether the files of one folder are one song or several."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from svs.data.ingest.names.location import SongLocation, common_prefix
from svs.data.ingest.names.parse import ParsedName, describes_part, is_filler, words
from svs.data.ingest.names.siblings import TITLE_ONLY, title_key, without_track_number
from svs.data.ingest.names.vocabulary import COLLECTIONS, PART_WORDS, WHOLE_SONG_WORDS
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS


@dataclass(frozen=True)
class NamedFile:
    path: PurePosixPath
    label: str  # its name without the extension, or the mark of a stereo pair's side
    place: SongLocation  # of the folder that holds it, or that holds its stem's folder
    reading: ParsedName
    stem_folder: ParsedName | None = None  # the reading of the folder that gave it its stem
    names_part: bool = False  # in a stem's folder, it is named like a track ("Kick In") and not like a song

    @property
    def title(self) -> str:
        return title_key(self.reading.title)


Files = list[NamedFile]


def grouped(files: Files, key: Callable[[NamedFile], str] = lambda file: file.title) -> dict[str, Files]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return groups


def stems_of(files: Files) -> set[str]:
    return {file.reading.stem for file in files}


def with_mixtures(files: Files) -> Files:
    """Beside `Song - Vocals.wav`, `Song.wav` is the mixture. A session's `Sub` beside `Sub Bass` is not."""
    titled = [file for file in files if not is_filler(file.reading.title)]
    by_title = grouped(titled, lambda file: title_key(without_track_number(file.reading.title)))
    stems = {
        file.path: stems_of(others)
        for file in files
        if not file.stem_folder and (others := by_title.get(title_key(without_track_number(file.label))))
    }
    is_session = 2 * sum(file.reading.is_bare for file in files if file.path not in stems) >= len(stems)

    def is_mixture(file: NamedFile) -> bool:
        others = stems.get(file.path)
        if not others:
            return False
        is_track = is_session or (file.reading.is_bare and file.reading.stem == VOCALS)
        return len(others) > 1 or ACCOMPANIMENT in others or not is_track

    return [
        replace(file, reading=ParsedName(MIXTURE, file.label, reason=TITLE_ONLY))
        if is_mixture(file)
        else file
        for file in files
    ]


def without_track_numbers(files: Files) -> Files:
    """`01 Rain (Acapella)` and `02 Rain (Instrumental)` are both "Rain". A number that they share stays."""
    whole = {title for title, song in grouped(files).items() if len(stems_of(song)) > 1}
    renamed = {}
    for title, song in grouped(
        files, lambda file: title_key(without_track_number(file.reading.title))
    ).items():
        names = {(file.path.parent, without_track_number(file.path.name)) for file in song}
        numbers_are_songs = len(names) < len(song) or sum(t in whole for t in grouped(song)) > 1
        if len(grouped(song)) > 1 and len(stems_of(song)) > 1 and not (is_filler(title) or numbers_are_songs):
            for file in song:
                reading = replace(file.reading, title=without_track_number(file.reading.title))
                renamed[file.path] = replace(file, reading=reading)
    return [renamed.get(file.path, file) for file in files]


def without_open_brackets(files: Files) -> Files:
    """What remains of `Rain (Hammond Organ)` is "Rain (Hammond". Unless that is a song, it is "Rain"."""
    songs = {title for title, song in grouped(files).items() if len(stems_of(song)) > 1}
    songs |= {title_key(file.label) for file in files}

    def shortened(file: NamedFile) -> NamedFile:
        title = re.sub(r"[ _]*[(\[][^()\[\]]*$", "", file.reading.title)
        is_part = (
            file.reading.stem not in (ACCOMPANIMENT, MIXTURE) and file.reading.word not in WHOLE_SONG_WORDS
        )
        if is_part and title and file.title not in songs and not file.stem_folder:
            return replace(file, reading=replace(file.reading, title=title))
        return file

    return [shortened(file) for file in files]


def has_several_songs(files: Files, is_top: bool) -> bool:
    """Whether the titles of a folder's files are those of songs. `is_top` if it holds all of the source."""
    paired = {title: song for title, song in grouped(files).items() if title and len(stems_of(song)) > 1}
    if any(file.stem_folder for file in files):
        return _stem_folders_hold_songs(files, paired, is_top)
    if _repeats_whole_stem([file for file in files if not describes_part(file.reading.title)]):
        return True
    if len(paired) > 1 and all(_has_songs_title(file) and file.title in paired for file in files):
        return True
    whole = [song for song in paired.values() if _is_whole_song(song)]
    if len(whole) < 2 and not (is_top and whole and all(file.title for file in files)):
        return False
    shared = " ".join(common_prefix([tuple(file.title.split()) for file in files]))
    if len(whole) == 1 and whole[0][0].title == shared and not _has_whole_band(whole[0]):
        return len(whole[0]) == len(files)  # `Rain - Floor Tom` is a track of "Rain"
    if any(map(_has_whole_band, whole)):
        return True
    # Voices and single instruments only: the titles may as well be microphones or players.
    in_whole = [file for song in whole for file in song]
    if all(file.reading.title_follows for file in in_whole):
        return len(in_whole) == len(files) and not all(describes_part(f.reading.title) for f in in_whole)
    if all(_is_part_name(file.reading.title) for file in in_whole):
        return False
    titles = {file.title for file in in_whole}
    untitled = [f for f in files if f.title not in titles and (f.reading.is_bare or f.title == shared)]
    return 2 * len(in_whole) >= len(files) and 2 * len(untitled) < len(whole)


def _stem_folders_hold_songs(files: Files, paired: dict[str, Files], is_top: bool) -> bool:
    in_folders = [file for file in files if file.stem_folder]
    in_pairs = sum(map(len, paired.values()))
    if any(map(_has_whole_band, paired.values())) and 2 * in_pairs >= len(files):
        return True
    bands = [f for f in in_folders if f.reading.stem == ACCOMPANIMENT and not f.names_part]
    collections = [f for f in in_folders if f.stem_folder and f.stem_folder.word in COLLECTIONS]
    if (is_top and len(grouped(bands)) > 1) or _repeats_whole_stem(collections):
        return True
    if 2 * sum(file.names_part or not file.stem_folder for file in files) >= len(files):
        # `vocals/vocals_1.wav` and `drums/drums_1.wav` are a song only if all files pair up like that.
        return is_top and in_pairs == len(files) and not any(map(_is_part_name, paired))
    return 2 * in_pairs >= len(files) or (is_top and any(not is_filler(f.reading.title) for f in in_folders))


def _repeats_whole_stem(files: Files) -> bool:
    """A song has one acapella and one instrumental."""
    whole = [file for file in files if (file.stem_folder or file.reading).word in WHOLE_SONG_WORDS]
    by_stem = grouped(whole, lambda file: file.reading.stem)
    return any(len(grouped(same_stem)) > 1 for same_stem in by_stem.values())


def _has_songs_title(file: NamedFile) -> bool:
    return not (file.reading.title_follows or describes_part(file.reading.title))


def _is_part_name(title: str) -> bool:
    """Whether it is like `Mic A` or `Verse 2`. `Track 2` and `s02` may be songs."""
    return describes_part(title) and any(word in PART_WORDS for word, _, _ in words(title))


def _has_whole_band(song: Files) -> bool:
    """Whether it has what a studio's session lacks: a mixture, an accompaniment or a file called other."""
    return any(
        file.reading.stem in (ACCOMPANIMENT, MIXTURE) or (file.stem_folder or file.reading).word == OTHER
        for file in song
    )


def _is_whole_song(song: Files) -> bool:
    """`vocals_2` and `accompaniment_2` are a second song, but `Vocals 2` and `Guitar 2` are second parts."""
    title = song[0].reading.title
    if is_filler(title):
        number_leads = VOCALS in stems_of(song) and not any(file.reading.title_follows for file in song)
        return any(map(str.isdigit, title)) and (number_leads or _has_whole_band(song))
    return bool(stems_of(song) & {VOCALS, MIXTURE, ACCOMPANIMENT})

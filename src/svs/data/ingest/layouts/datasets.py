"""Published data sets with layouts of their own. Each reader consumes its files and returns the rest."""

import json
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import PurePosixPath

from svs.audio.stem_box import stem_labels
from svs.data import musdb18
from svs.data.corpus import Split
from svs.data.ingest.layouts.names import OWN_NAME, StemNames, normalize_text
from svs.data.ingest.layouts.track import FoundTracks, SongLocation, StemSource, Track, location_of
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS
from svs.errors import UserError

Files = list[PurePosixPath]

MOISES_INDEX = "data.json"
MOISES_STEMS = (VOCALS, "drums", "bass", "guitar", "piano")  # with `other`, its own six-stem grouping
MAX_INDEX_BYTES = 2**20

MIR1K_CLIP = re.compile(r"[A-Za-z]+_\d+_\d\d")  # singer, song, clip
MIR1K_FOLDERS = {"undividedwavfile": "it repeats MIR-1K's clips", "lyricswav": "it is MIR-1K's spoken lyrics"}

DSD100_FOLDERS = ("mixtures", "sources")
DSD100_SPLITS: dict[str, Split] = {"dev": "train", "test": "test"}
DSD100_SONG = re.compile(r"\d{3} - .+ - .+")  # number, artist, title


def take_stem_files(files: Files, tree: Tree, names: StemNames, found: FoundTracks) -> Files:
    rest = []
    for file in files:
        if file.name.lower().endswith(musdb18.STEM_FILE_SUFFIXES):
            parts = _streams(file, tree, names, found)
            found.tracks.append(Track(location_of(file.parent).below(file.with_suffix("").stem), parts))
        else:
            rest.append(file)
    return rest


def _streams(file: PurePosixPath, tree: Tree, names: StemNames, found: FoundTracks) -> list[StemSource]:
    """The streams by their labels, as MUSDB18's stems. Without labels they are in MUSDB18's order."""
    usual = [
        StemSource(stem, file, stream=stream, reason=f"stream {stream} is that in MUSDB18")
        for stem, stream in musdb18.streams().items()
    ]
    tree.stamp(file)  # refuses a broken link
    with tree.peek(file) as content:
        labels = stem_labels(content)
    if not labels:
        return usual
    readings = [names.read(label) for label in labels]
    if len(labels) != len(usual) - 1 or not any(reading.known for reading in readings):
        found.warnings.append(
            f"{file} calls its streams {', '.join(labels)}. They are taken as drums, bass, other and vocals: "
            "if they are not, give their names in data.stem_names."
        )
        return usual
    has_vocals = any(reading.stem == VOCALS for reading in readings)
    parts = [part for part in usual if part.stem == MIXTURE]
    for stream, (label, reading) in enumerate(zip(labels, readings, strict=True), 1):
        is_own = reading.reason == OWN_NAME
        stem = reading.stem if is_own or reading.stem in musdb18.streams().keys() - {MIXTURE} else OTHER
        reason = OWN_NAME if is_own else f'stream {stream} is labelled "{label}"'
        alternative = reading.alternative if reading.known or has_vocals else VOCALS
        parts.append(StemSource(stem, file, stream=stream, reason=reason, alternative=alternative))
    return parts


def take_dsd100(files: Files, tree: Tree, names: StemNames, found: FoundTracks) -> Files:
    """`Sources/Dev/<song>/vocals.wav` and `Mixtures/Dev/<song>/mixture.wav`. `Dev` is the training half."""
    songs: dict[SongLocation, Files] = defaultdict(list)
    for file in files:
        *above, kind, half, song, _ = ("", "", "", tree.name, *file.parts)
        is_named_so = kind.lower() in DSD100_FOLDERS or DSD100_SONG.fullmatch(song)
        if is_named_so and (split := DSD100_SPLITS.get(half.lower())) and names.alone(file.stem):
            songs[SongLocation(split, (*above[4:], song))].append(file)
    if not any(place.split == "train" for place in songs):
        return files
    # Beside a training split, `dev` has its usual meaning.
    above_songs = {song_files[0].parent.parent.parent for song_files in songs.values()}
    has_train = any(
        location_of(PurePosixPath(folder.name)).split == "train" and folder.parent in above_songs
        for folder in {parent for file in files for parent in file.parents}
    )
    if has_train:
        return files
    for place, song_files in songs.items():
        found.tracks.append(Track(place, [found.part(file, names.read(file.stem)) for file in song_files]))
    used = {file for song_files in songs.values() for file in song_files}
    return [file for file in files if file not in used]


def take_left_right(files: Files, names: StemNames, layout: str, found: FoundTracks) -> Files:
    """As in MIR-1K: the accompaniment on the left, the vocals on the right.

    Any stereo song could be read this way, so only MIR-1K's own file names are detected automatically.
    """
    folders: dict[PurePosixPath, Files] = defaultdict(list)
    for file in files:
        folders[file.parent].append(file)
    chosen = {
        folder
        for folder, folder_files in folders.items()
        if layout == "left-right" or (layout == "auto" and _is_mir1k(folder, folder_files, names))
    }
    rest = []
    for folder, folder_files in folders.items():
        if chosen and (reason := MIR1K_FOLDERS.get(normalize_text(folder.name))):
            found.leave_out(folder_files, reason)
        elif folder in chosen:
            for file in folder_files:
                parts = [
                    StemSource(ACCOMPANIMENT, file, channel=0, reason="it is the left channel"),
                    StemSource(VOCALS, file, channel=1, reason="it is the right channel"),
                ]
                found.tracks.append(Track(location_of(folder).below(file.stem), parts))
        else:
            rest += folder_files
    return rest


def _is_mir1k(folder: PurePosixPath, files: Files, names: StemNames) -> bool:
    clips = all(MIR1K_CLIP.fullmatch(file.stem) and not names.read(file.stem).known for file in files)
    return clips and not any(names.alone(part) for part in folder.parts[-2:])


def take_moisesdb(files: Files, tree: Tree, names: StemNames, found: FoundTracks) -> Files:
    """`<song>/data.json` lists the files `<song>/<stem>/<id>.<extension>`."""
    songs = set()
    for index in (file for file in tree.files if file.name == MOISES_INDEX):
        if track := _moises_track(tree, index, names):
            found.tracks.append(track)
            found.left_out.pop(index, None)
            songs.add(index.parent)
    used = {part.file for track in found.tracks for part in track.parts}
    found.leave_out(
        [f for f in files if f not in used and songs & {*f.parents}], f"{MOISES_INDEX} does not list it"
    )
    return [file for file in files if not songs & {*file.parents}]


def _moises_track(tree: Tree, index: PurePosixPath, names: StemNames) -> Track | None:
    with tree.open(index) as stream:
        text = stream.read(MAX_INDEX_BYTES)
    if b"stemName" not in text:
        return None
    try:
        song = json.loads(text)
        listed = [
            (stem["stemName"], index.parent / stem["stemName"] / f"{track['id']}.{track['extension']}")
            for stem in song["stems"]
            for track in stem["tracks"]
        ]
        title = " - ".join(song[key] for key in ("artist", "song") if song.get(key))
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise UserError(f"{index} is not a whole MoisesDB index ({error!r}). Download it again.") from error
    parts = []
    for stem, file in listed:
        if ".." in file.parts or not file.is_relative_to(index.parent) or not tree.has(file):
            raise UserError(f"{index} lists {file}, which is not in its folder. Download the song again.")
        part = StemSource(
            stem if stem in MOISES_STEMS else OTHER, file, reason=f'{MOISES_INDEX} says "{stem}"'
        )
        parts.append(replace(part, stem=own.stem, reason=OWN_NAME) if (own := names.read_own(stem)) else part)
    return Track(location_of(index.parent).below(title), parts, song.get("artist") or None)

"""Published data sets with layouts of their own. Each reader consumes its files and returns the rest."""

import json
import re
from collections import defaultdict
from pathlib import PurePosixPath

from svs.data import musdb18
from svs.data.ingest.layouts.names import StemNames, normalize_text
from svs.data.ingest.layouts.track import FoundTracks, StemSource, Track, location_of
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import ACCOMPANIMENT, OTHER, VOCALS
from svs.errors import UserError

Files = list[PurePosixPath]

MOISES_INDEX = "data.json"
MOISES_STEMS = (VOCALS, "drums", "bass", "guitar", "piano")  # with `other`, its own six-stem grouping
MAX_INDEX_BYTES = 2**20

MIR1K_CLIP = re.compile(r"[A-Za-z]+_\d+_\d\d")  # singer, song, clip
MIR1K_FOLDERS = {"undividedwavfile": "it repeats MIR-1K's clips", "lyricswav": "it is MIR-1K's spoken lyrics"}


def take_stem_files(files: Files, found: FoundTracks) -> Files:
    rest = []
    for file in files:
        if file.name.lower().endswith(musdb18.STEM_FILE_SUFFIXES):
            parts = [StemSource(stem, file, stream=stream) for stem, stream in musdb18.streams().items()]
            found.tracks.append(Track(location_of(file.parent).below(file.with_suffix("").stem), parts))
        else:
            rest.append(file)
    return rest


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
                parts = [StemSource(ACCOMPANIMENT, file, channel=0), StemSource(VOCALS, file, channel=1)]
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
        own = names.read_own(stem)
        parts.append(StemSource(own.stem if own else stem if stem in MOISES_STEMS else OTHER, file))
    return Track(location_of(index.parent).below(title), parts, song.get("artist") or None)

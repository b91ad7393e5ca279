"""DSD100, as it unpacks."""

import re
from collections import defaultdict
from pathlib import PurePosixPath

from svs.data.corpus import Split
from svs.data.ingest.layouts.track import Files, FoundTracks, Track
from svs.data.ingest.names.location import SongLocation, location_of
from svs.data.ingest.names.parse import StemNames
from svs.data.ingest.sources.tree import Tree

DSD100_FOLDERS = ("mixtures", "sources")
DSD100_SPLITS: dict[str, Split] = {"dev": "train", "test": "test"}
DSD100_SONG = re.compile(r"\d{3} - .+ - .+")  # number, artist, title


def take_dsd100(files: Files, tree: Tree, names: StemNames, found: FoundTracks) -> Files:
    """`Sources/Dev/<song>/vocals.wav` and `Mixtures/Dev/<song>/mixture.wav`. `Dev` is the training half."""
    songs: dict[SongLocation, Files] = defaultdict(list)
    for file in files:
        *above, kind, half, song, _ = ("", "", "", tree.name, *file.parts)
        is_named_so = kind.lower() in DSD100_FOLDERS or DSD100_SONG.fullmatch(song)
        split = DSD100_SPLITS.get(half.lower())
        if is_named_so and split and names.alone(file.stem):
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

"""A stem on each channel of a stereo file, as MIR-1K has them."""

import re
from collections import defaultdict
from pathlib import PurePosixPath

from svs.data.ingest.layouts.track import Files, FoundTracks, StemSource, Track
from svs.data.ingest.names.location import location_of
from svs.data.ingest.names.parse import StemNames, normalize_text, read_name
from svs.data.stems import ACCOMPANIMENT, VOCALS

MIR1K_CLIP = re.compile(r"[A-Za-z]+_\d+_\d\d")  # singer, song, clip
MIR1K_FOLDERS = {"undividedwavfile": "it repeats MIR-1K's clips", "lyricswav": "it is MIR-1K's spoken lyrics"}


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
        reason = MIR1K_FOLDERS.get(normalize_text(folder.name))
        if chosen and reason:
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
    clips = all(MIR1K_CLIP.fullmatch(file.stem) and not read_name(file.stem).known for file in files)
    return clips and not any(names.alone(part) for part in folder.parts[-2:])

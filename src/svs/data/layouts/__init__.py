"""Finding the songs among the files of a source."""

from collections import defaultdict

from svs.data import musdb18
from svs.data.corpus import SPLITS
from svs.data.layouts.track import Found, Part, Track
from svs.data.sources import Source
from svs.errors import UserError
from svs.settings.schema import DataSettings


def find_tracks(source: Source, data: DataSettings) -> Found:
    songs = defaultdict(list)
    for file in source.tree.files:
        if file.name.endswith(musdb18.STEM_FILE_SUFFIXES):
            parts = [Part(stem, file, stream=stream) for stem, stream in musdb18.streams().items()]
            songs[file.with_suffix("").with_suffix("")] = parts
        elif file.suffix in (".wav", ".flac"):
            songs[file.parent].append(Part(file.stem, file))
    if not songs:
        raise UserError(f"{source.label} holds no songs. Expected [<split>/]<track>/<stem>.wav.")
    return Found(
        [
            Track(path.parts, next((s for s in SPLITS if s in path.parts), None), parts, path.name)
            for path, parts in songs.items()
        ]
    )

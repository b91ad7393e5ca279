"""Stem files, as MUSDB18 has them: one MP4 file for a song, with a stream for each stem."""

from pathlib import PurePosixPath

from svs.audio.stem_box import stem_labels
from svs.data import musdb18
from svs.data.ingest.layouts.track import Files, FoundTracks, StemSource, Track
from svs.data.ingest.names.location import location_of
from svs.data.ingest.names.parse import OWN_NAME, StemNames
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import MIXTURE, OTHER, VOCALS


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

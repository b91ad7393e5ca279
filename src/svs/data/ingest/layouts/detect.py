"""Finding the songs among the files of a source. Every file ends in a track or in `left_out`."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePosixPath

from svs.data.ingest import synthetic
from svs.data.ingest.layouts.csv_manifest import find_in_manifest
from svs.data.ingest.layouts.dsd100 import take_dsd100
from svs.data.ingest.layouts.folders import find_in_folders
from svs.data.ingest.layouts.left_right import take_left_right
from svs.data.ingest.layouts.medleydb import take_medleydb
from svs.data.ingest.layouts.moisesdb import take_moisesdb
from svs.data.ingest.layouts.probe import Probe
from svs.data.ingest.layouts.stem_mp4 import take_stem_files
from svs.data.ingest.layouts.track import NO_STEM, FoundTracks, StemSource, Track, name_tracks
from svs.data.ingest.layouts.voices import divide_voices
from svs.data.ingest.names.parse import StemNames, normalize_text
from svs.data.ingest.names.siblings import stereo_pairs
from svs.data.ingest.names.vocabulary import AUDIO, IGNORE, LOSSLESS, SPLIT_WORDS
from svs.data.ingest.sources import Source
from svs.data.ingest.sources.tree import Tree, is_hidden
from svs.data.stems import MIXTURE
from svs.errors import UserError
from svs.settings.schema import DataSettings

# Each takes the files that it recognises, and returns the rest. What is left is read by `folders.py`.
LAYOUTS = (take_stem_files, take_moisesdb, take_medleydb, take_dsd100)

SHEETS = ("manifest.csv", "manifest.tsv")
EXAMPLES = 3

EXPECTED = """Expected one of:
  [train|valid|test/]<song>/vocals.wav beside accompaniment.wav, other stems or mixture.wav
  [train|valid|test/]vocals/<song>.wav beside accompaniment/<song>.wav
  <song> - Vocals.wav beside <song> - Instrumental.wav
  MUSDB18's <song>.stem.mp4, MIR-1K, MoisesDB, MedleyDB, DSD100, or a manifest.csv
Give other names for stems in data.stem_names. For vocals on the right channel, set data.layout=left-right."""


def find_tracks(source: Source, data: DataSettings, divided: bool = False) -> FoundTracks:
    """If `divided`, each file of the vocals is also taken as the lead or as backing vocals."""
    names = StemNames(data.stem_names)
    if source.sheet:
        found = find_in_manifest(source.tree, source.sheet, names)
    else:
        found = _find_in_tree(source.tree, names, data)
    for track in found.tracks:
        _mark_sides(track)
    found.tracks = [track for track in found.tracks if _keep_usable(track, found)]
    if not found.tracks:
        seen = [f"  {line}" for line in _left_out(found)] or ["  no files"]
        raise UserError("\n".join([f"No song was found in {source.label}. Seen:", *seen, EXPECTED]))
    _resolve_splits(found, source.tree.name)
    name_tracks(found.tracks, source.tree.name)
    if divided:
        for track in found.tracks:
            divide_voices(track, names)

    found.warnings += _left_out(found)
    if found.guessed:
        found.warnings.append(
            f"These are no known stems, so they count as accompaniment: {', '.join(_grouped(found.guessed))} "
            f"({_some(sorted(found.guessed))}). If one is a voice, name it in data.stem_names."
        )
    found.warnings += _two_readings(found.tracks)
    unused = [name for name in names.unused if divided or name not in names.voices]
    found.warnings += [f"data.stem_names: nothing is called {name!r}." for name in unused]
    return found


def _find_in_tree(tree: Tree, names: StemNames, data: DataSettings) -> FoundTracks:
    hidden = [file for file in tree.files if any(map(is_hidden, file.parts))]
    visible = sorted({*tree.files} - {*hidden})
    audio = [file for file in visible if file.suffix.lower() in AUDIO]
    sheets = [file for file in visible if file.name.lower() in SHEETS and data.layout == "auto"]
    if len(sheets) > 1:
        raise UserError(
            f"There are several manifests: {_some(sheets)}. Join them, or name one as the source."
        )
    found = find_in_manifest(tree, sheets[0], names) if sheets else FoundTracks()
    used = {*sheets, *(part.file for track in found.tracks for part in track.parts)}
    found.leave_out([file for file in hidden if file not in used], "it is hidden")
    others = sorted({*visible} - {*audio} - used)
    found.leave_out([file for file in others if file.name != synthetic.MARKER], "it is not named like audio")
    if sheets:
        found.leave_out([file for file in audio if file not in used], f"{sheets[0].name} does not list it")
        return found
    for take in LAYOUTS:
        audio = take(audio, tree, names, found)
    audio = take_left_right(audio, names, data.layout, found)
    find_in_folders(audio, names, data, Probe(tree), found)
    return found


def _mark_sides(track: Track) -> None:
    """`Piano.L.wav` and `Piano.R.wav` are the two sides of one stereo file."""
    whole_files = [part for part in track.parts if part.channel is None and part.stream is None]
    sides = {
        file: side
        for stem in {part.stem for part in whole_files}
        for file, (_, side) in stereo_pairs(part.file for part in whole_files if part.stem == stem).items()
    }
    track.parts = [replace(part, side=sides.get(part.file)) for part in track.parts]


def _two_readings(tracks: list[Track]) -> list[str]:
    """Every such file is named, since each needs a decision."""
    warnings = []
    for track in tracks:
        doubtful = defaultdict(list)
        for part in track.parts:
            if part.alternative:
                stream = "" if part.stream is None else f" (stream {part.stream})"
                doubtful[part.stem, part.alternative].append(f"{part.file}{stream}")
        warnings += [
            f"Taken as {stem}, though the name could also mean {alternative}: {', '.join(files)}. "
            "Settle it in data.stem_names."
            for (stem, alternative), files in doubtful.items()
        ]
    return warnings


def _keep_usable(track: Track, found: FoundTracks) -> bool:
    """Drop files that duplicate others. A song needs a stem besides its mixture."""
    seen = set()
    kept: list[StemSource] = []
    for part in sorted(
        track.parts,
        key=lambda p: (p.file.suffix.lower() not in LOSSLESS, normalize_text(p.file.stem) != p.stem),
    ):
        role: tuple[object, ...] = (part.stem, normalize_text(str(part.file.with_suffix(""))), part.stream)
        if part.stem == MIXTURE:  # one file, or the two sides of one
            first = next((other for other in kept if other.stem == MIXTURE), part)
            is_other_side = first.side and stereo_pairs([first.file, part.file])
            role = (MIXTURE, part.side if is_other_side else first.side)
        if part.stem == IGNORE:
            reason = NO_STEM if part.reason == NO_STEM else "its name says that it is no stem"
            found.leave_out([part.file], reason)
        elif role in seen:
            found.leave_out([part.file], "the song has the same in another file")
        if part.stem == IGNORE or role in seen:
            track.left_out.append(replace(part, stem=IGNORE))
        else:
            kept.append(part)
        seen.add(role)
    track.parts = kept
    if all(part.stem == MIXTURE for part in kept):
        found.leave_out([part.file for part in kept], "it is a mixture without stems")
        return False
    return True


def _resolve_splits(found: FoundTracks, source_name: str) -> None:
    without_split = [track for track in found.tracks if track.place.split is None]
    if len(without_split) == len(found.tracks):  # the source may itself be one split, as `musdb18/test` is
        for track in without_split:
            track.place = replace(track.place, split=SPLIT_WORDS.get(normalize_text(source_name)))
    elif without_split:
        files = [track.parts[0].file for track in without_split]
        found.warnings.append(f"Songs that are in no split are added to train: {_some(files)}.")


def _grouped(files: dict[PurePosixPath, str]) -> dict[str, list[PurePosixPath]]:
    groups = defaultdict(list)
    for file, key in sorted(files.items()):
        groups[key].append(file)
    return groups


def _left_out(found: FoundTracks) -> list[str]:
    return [
        f"Left out because {reason}: {_some(files)}." for reason, files in _grouped(found.left_out).items()
    ]


def _some(files: Iterable[PurePosixPath]) -> str:
    names = [str(file) for file in files]
    more = f" and {len(names) - EXAMPLES:,} more" if len(names) > EXAMPLES else ""
    return ", ".join(names[:EXAMPLES]) + more

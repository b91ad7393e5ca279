"""MedleyDB: `<song>_METADATA.yaml` gives the instrument of each file in `<song>_STEMS/`."""

from collections import defaultdict
from pathlib import PurePosixPath
from typing import Any

from svs.data.ingest.layouts.track import Files, FoundTracks, StemSource, Track
from svs.data.ingest.names.location import location_of
from svs.data.ingest.names.parse import OWN_NAME, StemNames, normalize_text
from svs.data.ingest.names.vocabulary import stem_table
from svs.data.ingest.sources.tree import Tree, is_hidden
from svs.data.stems import MIXTURE, OTHER, VOCALS
from svs.errors import UserError
from svs.settings.yaml_reader import MAX_BYTES, parse_yaml
from svs.text import decode_text

INDEX_SUFFIX = "_METADATA.yaml"
# The instruments of MedleyDB's taxonomy, or their last words, as MoisesDB's stems. The rest is other.
STEMS = stem_table(
    {
        VOCALS: "singer speaker rapper screamer beatboxing vocalists choir crowd",
        "drums": """drum drum_set drum_machine toms high_hat cymbal percussion timpani bongo conga tambourine
            darbuka doumbek tabla claps shaker cowbell""",
        "bass": "bass",
        "guitar": "guitar",
        "piano": "piano",
    }
)
UNSPECIFIC = {"main system", "unlabeled"}  # a pair of room microphones, or anything


def take_medleydb(files: Files, tree: Tree, names: StemNames, found: FoundTracks) -> Files:
    by_folder_name: dict[str, set[PurePosixPath]] = defaultdict(set)
    for file in files:
        by_folder_name[file.parent.name].add(file.parent)
    taken: set[PurePosixPath] = set()  # folders
    used: set[PurePosixPath] = set()
    for index in tree.files:
        if not index.name.endswith(INDEX_SUFFIX) or any(map(is_hidden, index.parts)):
            continue
        # The metadata of its second release is published apart from the audio.
        song = index.name.removesuffix(INDEX_SUFFIX)
        folders = by_folder_name[f"{song}_STEMS"]
        beside = index.parent / f"{song}_STEMS"
        for folder in sorted({beside} & folders or folders - taken):
            track = _track(tree, index, folder, names, found)
            found.tracks.append(track)
            found.left_out.pop(index, None)
            taken |= {folder, folder.with_name(f"{song}_RAW")}
            used |= {part.file for part in track.parts}
    for file in files:
        if file.parent in taken and file not in used:
            is_raw = file.parent.name.endswith("_RAW")
            reason = (
                "MedleyDB's stems already hold its raw tracks" if is_raw else "its metadata does not list it"
            )
            found.leave_out([file], reason)
    return [file for file in files if file.parent not in taken and file not in used]


def _track(
    tree: Tree, index: PurePosixPath, folder: PurePosixPath, names: StemNames, found: FoundTracks
) -> Track:
    with tree.open(index) as stream:
        metadata = parse_yaml(decode_text(stream.read(MAX_BYTES), errors="replace"), str(index))
    try:
        parts = [_part(folder / stem["filename"], stem, names) for stem in metadata["stems"].values()]
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise UserError(
            f"{index} is not MedleyDB's whole metadata ({error!r}). Download it again."
        ) from error
    for part in parts:
        if part.file.parent != folder or not tree.has(part.file):
            raise UserError(
                f"{index} lists {part.file}, which is not in its folder. Download the song again."
            )
    song = folder.name.removesuffix("_STEMS")
    mix = folder.with_name(f"{song}_MIX.wav")
    if tree.has(mix):
        parts.append(StemSource(MIXTURE, mix, reason="it is MedleyDB's mix"))
    if metadata.get("has_bleed") in ("yes", True):
        found.warnings.append(f"{index} says that the song's stems bleed into each other.")
    place = location_of(folder.parent)
    place = place if place.path[-1:] == (song,) else place.below(song)
    return Track(place, parts, str(metadata.get("artist") or "") or None)


def _part(file: PurePosixPath, entry: dict[str, Any], names: StemNames) -> StemSource:
    instruments = entry["instrument"] if isinstance(entry["instrument"], list) else [entry["instrument"]]
    # The component "melody" marks the lead, and "vocalists" without it are backing vocals.
    label = " ".join(["melody"] * (entry.get("component") == "melody") + instruments)
    own = names.read_own(instruments[0])
    if own:
        return StemSource(own.stem, file, reason=OWN_NAME, label=label)
    stems = [_stem_of(instrument, entry.get("component")) for instrument in instruments]
    stem = VOCALS if VOCALS in stems else stems[0]
    if stem == VOCALS:
        alternative = next((other for other in stems if other != VOCALS), None)
    else:
        alternative = VOCALS if UNSPECIFIC & {*map(normalize_text, instruments)} else None
    reason = f'its metadata says "{", ".join(instruments)}"'
    return StemSource(stem, file, reason=reason, alternative=alternative, label=label)


def _stem_of(instrument: str, component: str | None) -> str:
    name = normalize_text(instrument)
    if name == "synthesizer" and component == "bass":
        return "bass"
    return STEMS.get(name) or STEMS.get(name.rpartition(" ")[2], OTHER)

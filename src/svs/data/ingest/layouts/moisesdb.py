"""MoisesDB, as it unpacks."""

import json
from dataclasses import replace
from pathlib import PurePosixPath

from svs.data.ingest.layouts.track import Files, FoundTracks, StemSource, Track
from svs.data.ingest.names.location import location_of
from svs.data.ingest.names.parse import OWN_NAME, StemNames
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import OTHER, VOCALS
from svs.errors import UserError

MOISES_INDEX = "data.json"
MOISES_STEMS = (VOCALS, "drums", "bass", "guitar", "piano")  # with `other`, its own six-stem grouping
MAX_INDEX_BYTES = 2**20


def take_moisesdb(files: Files, tree: Tree, names: StemNames, found: FoundTracks) -> Files:
    """`<song>/data.json` lists the files `<song>/<stem>/<id>.<extension>`."""
    songs = set()
    for index in (file for file in tree.files if file.name == MOISES_INDEX):
        track = _moises_track(tree, index, names)
        if track:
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
            (
                stem["stemName"],
                index.parent / stem["stemName"] / f"{track['id']}.{track['extension']}",
                str(track.get("trackType") or stem["stemName"]),
            )
            for stem in song["stems"]
            for track in stem["tracks"]
        ]
        title = " - ".join(song[key] for key in ("artist", "song") if song.get(key))
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise UserError(f"{index} is not a whole MoisesDB index ({error!r}). Download it again.") from error
    parts = []
    for stem, file, label in listed:
        if ".." in file.parts or not file.is_relative_to(index.parent) or not tree.has(file):
            raise UserError(f"{index} lists {file}, which is not in its folder. Download the song again.")
        part = StemSource(
            stem if stem in MOISES_STEMS else OTHER, file, reason=f'{MOISES_INDEX} says "{stem}"', label=label
        )
        own = names.read_own(stem)
        parts.append(replace(part, stem=own.stem, reason=OWN_NAME) if own else part)
    return Track(location_of(index.parent).below(title), parts, song.get("artist") or None)

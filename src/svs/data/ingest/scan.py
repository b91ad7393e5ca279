"""Scanning a source: the corpus that it yields, and its errors and warnings."""

import shutil
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from svs import progress
from svs.audio.read import printable
from svs.data import musdb18
from svs.data.corpus import SPLITS, Manifest, Split
from svs.data.groups import group_from_name, group_from_setting
from svs.data.ingest import synthetic
from svs.data.ingest.decoded_cache import DecodedSong, decode_tracks
from svs.data.ingest.layouts.detect import find_tracks
from svs.data.ingest.layouts.track import StemSource, Track
from svs.data.ingest.shared_audio import shared_audio_warnings
from svs.data.ingest.song_files import describe_part
from svs.data.ingest.sources import open_source
from svs.data.stems import BACKING, LEAD, VOCALS, parts_of, unpaired_stems, with_whole_vocals
from svs.data.versions import splits
from svs.data.versions.grouping import divided_groups_warnings, record_groups
from svs.data.versions.store import decoded_folder
from svs.errors import UserError
from svs.settings.schema import DataSettings
from svs.workspace import Workspace, in_bucket


@dataclass
class ScannedSong:
    """One song of the source. `decoded` is None if it cannot be read, or is left out."""

    name: str
    split: Split
    parts: list[StemSource]
    decoded: DecodedSong | None = None
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    group: str = ""

    @property
    def label(self) -> str:
        return f"{self.split}/{self.name}"


@dataclass(frozen=True)
class SourceScan:
    source: str
    entries: list[ScannedSong]
    manifest: Manifest
    assigned: dict[str, Split]
    left_out: dict[PurePosixPath, str]
    notes: list[str]  # warnings about the source as a whole

    @property
    def errors(self) -> list[str]:
        return [f"{entry.label}: {error}" for entry in self.entries for error in entry.errors]

    @property
    def groups(self) -> dict[str, str]:
        """Each song's group, by its label."""
        return {entry.label: entry.group for entry in self.entries}

    @property
    def warnings(self) -> list[str]:
        return self.notes + [f"{entry.label}: {text}." for entry in self.entries for text in entry.warnings]


def scan_source(
    workspace: Workspace, data: DataSettings, needs_audio: bool = False, divided: bool = False
) -> SourceScan:
    """Read `data.source`, decoding what is new. The caller holds the store's lock.

    If `divided`, songs have the lead and the backing vocals in place of the vocals.
    """
    _remove_stale_drafts(workspace)
    use_bucket = bool(workspace.bucket) and in_bucket(data.source) and not needs_audio
    with ExitStack() as opened:
        with progress.part(0, 0.3):
            source = opened.enter_context(open_source(workspace, data))
        found = find_tracks(source, data, divided)
        is_synthetic = not source.sheet and any(file.name == synthetic.MARKER for file in source.tree.files)
        with progress.part(0.3, 0.9):
            results = decode_tracks(
                workspace, source.tree, found.tracks, use_bucket, data.correct_by_audio, divided
            )
    entries = []
    for track, result in zip(found.tracks, results, strict=True):
        entry = ScannedSong(track.name, track.place.split or "train", track.parts)
        entry.group = _group(track, data.group_by)
        if isinstance(result, UserError):
            entry.errors.append(printable(str(result)))
        elif result.silent:
            entry.warnings.append("it is silent throughout, and is left out")
        else:
            entry.decoded = result
            entry.warnings = list(result.warnings)
        entries.append(entry)
    if not any(entry.decoded or entry.errors for entry in entries):
        raise UserError(f"Every song in {source.label} is silent. Export the stems again.")
    entries.sort(key=lambda entry: entry.name)

    _find_duplicates(entries)
    carved, notes = _hold_out(entries, splits.load_assignments(workspace))
    entries.sort(key=lambda entry: SPLITS.index(entry.split))
    _find_near_duplicates(entries)
    notes += _find_missing_stems(entries)
    songs = [decoded.song(entry.name, entry.split) for entry, decoded in _decoded_entries(entries)]
    is_musdb = any(song.name in musdb18.validation_tracks() for song in songs)
    licence = source.licence or (musdb18.LICENCE if is_musdb else None)
    manifest = Manifest(songs=songs, synthetic=is_synthetic, licence=licence)
    groups = [entry.group for entry, _ in _decoded_entries(entries)]
    if not any(entry.errors for entry in entries):
        manifest = record_groups(workspace, manifest, groups, data.gate_groups)
    notes += divided_groups_warnings(songs, groups)
    if data.group_by and not any(_group_by_setting(track, data.group_by) for track in found.tracks):
        notes.append(f"data.group_by is {data.group_by!r}, which puts no song in a group.")
    if songs and not any(parts_of(VOCALS, song.stems) for song in songs):
        notes.append("No song has vocals. If they go by another name, give it in data.stem_names.")
    voice_notes = _find_guessed_voices(entries) if divided else []
    notes = [printable(note) for note in voice_notes + found.warnings + notes]
    return SourceScan(printable(source.label), entries, manifest, carved, found.left_out, notes)


def _remove_stale_drafts(workspace: Workspace) -> None:
    """Remove a killed process's temporary files. Under the lock, no other process has any here."""
    for draft in workspace.folder("sources").glob(".draft-*"):
        shutil.rmtree(draft)
    for draft in decoded_folder(workspace).glob("*/.draft-*"):
        draft.unlink()


def _decoded_entries(entries: Iterable[ScannedSong]) -> list[tuple[ScannedSong, DecodedSong]]:
    return [(entry, entry.decoded) for entry in entries if entry.decoded]


def _group_by_setting(track: Track, group_by: str | None) -> str | None:
    return group_from_setting(group_by, track.name, track.place.path[:-1]) if group_by else None


def _group(track: Track, group_by: str | None) -> str:
    given = _group_by_setting(track, group_by) or track.group
    return printable(given).casefold() if given else group_from_name(track.name)


def _hold_out(
    entries: list[ScannedSong], remembered: Mapping[str, Split]
) -> tuple[dict[str, Split], list[str]]:
    """Move songs to `valid` unless the source has such a split. Returns the assignments and warnings."""
    train = _decoded_entries(entry for entry in entries if entry.split == "train")
    if any(entry.split == "valid" for entry in entries):
        moved = [entry.name for entry, decoded in train if remembered.get(decoded.mix_digest) == "valid"]
        note = f"The source now has a validation split, so these songs go back to train: {', '.join(moved)}."
        return {}, [note] if moved else []
    groups = {entry.name: entry.group for entry, _ in train}
    carved = splits.assign_validation_split(
        [(entry.name, decoded.mix_digest) for entry, decoded in train], remembered, groups
    )
    for entry, decoded in train:
        entry.split = carved[decoded.mix_digest]
    held_out = list(carved.values()).count("valid")
    return carved, splits.too_few_held_out_warnings(len(carved), held_out, len(set(groups.values())))


def _find_duplicates(entries: list[ScannedSong]) -> None:
    by_mix_digest: dict[str, list[tuple[ScannedSong, DecodedSong]]] = defaultdict(list)
    for entry, decoded in _decoded_entries(entries):
        for other, other_song in by_mix_digest[decoded.mix_digest]:
            if other.split != entry.split:
                entry.errors.append(
                    f"the same audio is in two splits, here and as {other.label}. Remove one."
                )
                break
            if other_song.digest == decoded.digest:
                entry.decoded = None
                entry.warnings = [f"it is a copy of {other.name}, and is left out"]
                break
        else:
            by_mix_digest[decoded.mix_digest].append((entry, decoded))


def _find_near_duplicates(entries: list[ScannedSong]) -> None:
    songs = _decoded_entries(entry for entry in entries if not entry.errors)
    for index, warning in shared_audio_warnings([(e.label, e.split, song) for e, song in songs]).items():
        songs[index][0].warnings.append(warning)


def _find_guessed_voices(entries: list[ScannedSong]) -> list[str]:
    """Warns of each voice that could be either. Returns the warnings about the source as a whole."""
    count = 0
    for entry, decoded in _decoded_entries(entries):
        left_out = {decision.file for decision in decoded.decisions if decision.stem != VOCALS}
        guesses = {describe_part(p): p.voice.stem for p in entry.parts if p.voice and p.voice.is_guess}
        for file in sorted(guesses.keys() - left_out):
            entry.warnings.append(
                f"{file} could be the lead or backing vocals, and is taken as {guesses[file]}"
            )
            count += 1
    notes = [
        f"Voices that could be the lead or backing vocals: {count:,}. `svs data check` lists them. "
        f"Settle each in data.stem_names.{LEAD} or data.stem_names.{BACKING}."
    ] * bool(count)
    if not any(BACKING in decoded.stems for _, decoded in _decoded_entries(entries)):
        notes.append("No song has backing vocals, so a model of these songs will remove every voice.")
    return notes


def _find_missing_stems(entries: list[ScannedSong]) -> list[str]:
    """Warns of each song that lacks a stem. Returns the warnings about the source as a whole."""
    songs = [(entry, with_whole_vocals(decoded.stems)) for entry, decoded in _decoded_entries(entries)]
    stems = sorted({stem for _, own in songs for stem in own})
    unpaired = unpaired_stems(own for entry, own in songs if entry.split == "train")
    lone = [entry for entry, own in songs if len(own) == 1 and unpaired and len(stems) > 1]
    for entry, own in songs:
        is_remixed = lone and len(own) == 1 and entry.split == "train"
        missing = [stem for stem in stems if not parts_of(stem, own)]
        if missing and not is_remixed:
            entry.warnings.append(f"it has no {', '.join(missing)} (taken as silence)")
    note = (
        "Songs with a single stem are mixed with other songs' stems in training. They are validated and "
        "scored alone, which says little, so put some whole songs in a valid and a test folder."
    )
    return [note] if lone else []

"""Decoded songs, cached so that the same bytes are never decoded twice. Versions link to these files."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import numpy as np
from pydantic import ConfigDict, Field

from svs import progress
from svs.audio import Samples
from svs.data.corpus import INT16_SCALE, Song, Split
from svs.data.ingest import signal_checks
from svs.data.ingest.decode import DecodedStems, FileDecision, decode, sum_stems
from svs.data.ingest.fingerprints import fingerprint_audio
from svs.data.ingest.layouts.track import StemSource, Track
from svs.data.ingest.names.vocabulary import IGNORE
from svs.data.ingest.rounding import LOSSY, StoredSongs
from svs.data.ingest.song_files import PLACEHOLDER, describe_part
from svs.data.ingest.sources.file_hashes import FileHashes
from svs.data.ingest.sources.tree import Tree
from svs.data.song_file import pcm_digest
from svs.data.stems import ACCOMPANIMENT, VOCALS, parts_of
from svs.data.versions import decoded_songs, remote
from svs.data.versions.checkout import in_pool
from svs.data.versions.store import decoded_folder, file_md5
from svs.errors import UserError
from svs.settings import StrictModel
from svs.settings.schema import fingerprint
from svs.storage.checksums import read_entry, write_entry
from svs.storage.files import atomic_file
from svs.tracking.code_identity import cache_key
from svs.workspace import Workspace

WORKERS = 2  # each holds a whole song


class DecodedSong(StrictModel):
    """A song's audio, whatever its name and split. The aliases are the keys in the cache's files."""

    model_config = ConfigDict(validate_by_name=True, extra="ignore")

    digest: str
    mix_digest: str = Field(validation_alias="sound")  # of the stems' sum, however it is divided into stems
    sample_rate: int
    channels: int
    samples: int
    stems: list[str]
    has_mixture: bool
    silent: bool
    warnings: list[str]
    decisions: list[FileDecision] = []
    fingerprints: dict[str, str] = {}  # of the vocals and the accompaniment, unless silent

    @property
    def seconds(self) -> float:
        return self.samples / self.sample_rate

    @property
    def file(self) -> str:
        return f"songs/{self.digest}.npy"

    def song(self, name: str, split: Split) -> Song:
        return Song(name=name, split=split, **self.model_dump(include=set(Song.model_fields)))

    def with_file_names(self, parts: list[StemSource]) -> Self:
        """The same, with the present names of the `parts` that it was decoded from in its messages."""

        def named(text: str) -> str:
            return PLACEHOLDER.sub(lambda found: describe_part(parts[int(found[1])]), text)

        decisions = [
            FileDecision(file=named(one.file), stem=one.stem, reason=named(one.reason))
            for one in self.decisions
        ]
        return self.model_copy(update={"warnings": [*map(named, self.warnings)], "decisions": decisions})


def decode_tracks(
    workspace: Workspace,
    tree: Tree,
    tracks: list[Track],
    use_bucket: bool = False,
    correct: bool = True,
    divided: bool = False,
) -> list[DecodedSong | UserError]:
    """Each track's decoded song, or its error. The caller holds the store's lock.

    With `use_bucket`, a song that is already decoded in the bucket is left there, and is not in the cache.
    """
    folder = decoded_folder(workspace)
    file_hashes = FileHashes(workspace)
    in_bucket = _in_bucket(workspace) if use_bucket else {}
    code = cache_key(__name__)  # here, because the workers' threads do not have a fresh run's salt
    stored = StoredSongs(folder / "songs")
    new: list[decoded_songs.DecodedSongRow] = []

    def attempt(track: Track) -> DecodedSong | UserError:
        listed = track.parts + [part for part in track.left_out if tree.has(part.file)]
        try:
            key, parts, decoded = _decode_or_reuse(
                workspace, file_hashes, tree, listed, in_bucket, correct, divided, code, stored
            )
            if use_bucket and key not in in_bucket:
                md5 = file_md5(folder / decoded.file)
                new.append(decoded_songs.DecodedSongRow(key, decoded.model_dump_json(), decoded.file, md5))
            return decoded.with_file_names(parts)
        except UserError as error:
            return UserError(str(error))  # without the traceback, which holds the song's audio
        except PermissionError as error:
            return UserError(f"{error.filename}: {error.strerror}. Check the permissions.")

    workers = ThreadPoolExecutor(WORKERS)
    try:
        return list(progress.counted(workers.map(attempt, tracks), len(tracks), "reading song"))
    finally:
        workers.shutdown(cancel_futures=True)
        file_hashes.save()
        decoded_songs.save_rows(workspace, new)


def _in_bucket(workspace: Workspace) -> dict[str, DecodedSong]:
    """The songs that need no decoding, by key. A silent one is in no version, and needs no file."""
    songs = decoded_songs.read_rows(workspace)
    there = remote.intact_files(workspace, [song.md5 for song in songs.values()])
    known = {key: DecodedSong.model_validate_json(song.recording) for key, song in songs.items()}
    return {key: found for key, found in known.items() if found.silent or songs[key].md5 in there}


def _decode_or_reuse(
    workspace: Workspace,
    file_hashes: FileHashes,
    tree: Tree,
    parts: list[StemSource],
    in_bucket: Mapping[str, DecodedSong],
    correct: bool,
    divided: bool,
    code: str,
    stored: StoredSongs,
) -> tuple[str, list[StemSource], DecodedSong]:
    """The key of these parts, the order in which they are decoded, and what they decode to."""
    stamps = {part.file: tree.stamp(part.file) for part in parts}
    hashes = {file: file_hashes.of(tree, file, stamp) for file, stamp in stamps.items()}
    # Floats add up differently in another order, so the order must not depend on the files' names.
    parts = sorted(parts, key=lambda part: (part.stem, hashes[part.file], part.side or ""))
    readings = [
        (p.stem, hashes[p.file], p.channel, p.stream, p.side, p.alternative, p.is_unnamed) for p in parts
    ]
    voices = [part.voice and part.voice.stem for part in parts]
    key = fingerprint(code, readings, correct, divided, voices)
    if key in in_bucket:
        return key, parts, in_bucket[key]

    def decode_unchanged() -> DecodedStems:
        song = decode(tree, parts, correct, divided)
        for file, stamp in stamps.items():
            if tree.stamp(file) != stamp:
                raise UserError(
                    f"{file} changed while it was read. Run the command again once it is written."
                )
        return song

    is_lossy = any(part.file.suffix.lower() in LOSSY for part in parts if part.stem != IGNORE)
    return key, parts, store_once(workspace, key, decode_unchanged, stored if is_lossy else None)


def store_once(
    workspace: Workspace, key: str, make: Callable[[], DecodedStems], earlier: StoredSongs | None = None
) -> DecodedSong:
    """The pool's song of that key, which is made only if it is not there, or is damaged.

    One of `earlier` takes its place if the two differ only in rounding.
    """
    entry_path = decoded_folder(workspace) / "recordings" / f"{key}.json"
    entry = read_entry(entry_path)
    known = DecodedSong.model_validate_json(entry) if entry else None
    if known and in_pool(workspace, known):
        return known
    decoded = _store(workspace, make(), earlier)
    write_entry(entry_path, decoded.model_dump_json().encode())
    return decoded


def _store(workspace: Workspace, song: DecodedStems, earlier: StoredSongs | None) -> DecodedSong:
    folder = decoded_folder(workspace)
    stems = list(song.stored.values())
    summed = sum_stems(list(song.stems.values()))  # to the bit the same, however the vocals are divided
    pcm = _to_pcm(stems if song.mixture is None else [*stems, song.mixture])
    properties = [song.rate, list(song.stored)]
    digest = pcm_digest(properties, pcm)
    if earlier and not (folder / "songs" / f"{digest}.npy").exists():
        alike = (name for name, stored in earlier.rounded_like(pcm) if pcm_digest(properties, stored) == name)
        digest = next(alike, digest)
    decoded = DecodedSong(
        digest=digest,
        mix_digest=pcm_digest([song.rate], _to_pcm([summed])),
        sample_rate=song.rate,
        channels=pcm.shape[1],
        samples=pcm.shape[2],
        stems=list(song.stored),
        has_mixture=song.mixture is not None,
        silent=all(map(signal_checks.is_silent, stems)),
        warnings=list(dict.fromkeys(song.warnings)),
        decisions=song.decisions,
        fingerprints=_fingerprints(song),
    )
    if not in_pool(workspace, decoded):
        with atomic_file(folder / decoded.file) as draft:
            np.save(draft, pcm)
    return decoded


def _fingerprints(song: DecodedStems) -> dict[str, str]:
    """Any song has these two stems at most, however its instruments are divided."""
    found = {
        stem: fingerprint_audio(sum_stems([song.stems[name] for name in names]), song.rate)
        for stem in (VOCALS, ACCOMPANIMENT)
        if (names := parts_of(stem, list(song.stems)))
    }
    return {stem: text for stem, text in found.items() if text}


def _to_pcm(parts: list[Samples]) -> np.ndarray:
    """`(parts, channels, samples)` in 16 bits where that loses nothing, or else as floats."""
    pcm = np.empty((len(parts), *parts[0].shape), "<i2")
    for row, samples in zip(pcm, parts, strict=True):
        for block in signal_checks.blocks_of(samples):
            scaled = samples[block] * INT16_SCALE
            row[block] = scaled.clip(-INT16_SCALE, INT16_SCALE - 1)
            if not np.array_equal(row[block], scaled):
                return np.array(parts, "<f4", order="C")
    return pcm

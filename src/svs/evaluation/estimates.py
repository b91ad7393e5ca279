"""Where the stems to be scored come from, and a folder of them: `DIR/[<split>/]<track>/<stem>.wav`."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, TypeAlias
from unicodedata import normalize

from svs.audio import Samples
from svs.audio.convert import fit_length
from svs.audio.read import open_audio, read_audio
from svs.data.corpus import Song
from svs.data.derived_stems import derive_stems
from svs.data.stems import (
    ACCOMPANIMENT,
    MIXTURE,
    VOCAL_PARTS,
    VOCALS,
    parts_of,
    reference_stems,
    with_derived,
)
from svs.errors import UserError
from svs.settings.schema import fingerprint

SUFFIXES = (".wav", ".flac")
SLACK_SECONDS = 0.25  # a codec or an STFT may add or drop this much at the end

Files: TypeAlias = dict[str, Path]  # by stem


class Estimates(Protocol):
    stems: tuple[str, ...]

    def key(self, song: Song) -> str:
        """Changes whenever the song's estimates do."""

    def files(self, song: Song) -> Files:
        """The song's estimates, which stay on disk until `release`."""

    def release(self) -> None: ...


class EstimatesFolder:
    """Validated in full when opened, so that an error in the last track wastes no scoring time."""

    def __init__(self, root: Path, songs: Sequence[Song]) -> None:
        if not root.is_dir():
            raise UserError(f"There is no folder {root}. Give one that holds [<split>/]<track>/<stem>.wav.")
        folders = {song.name: _track_folder(root, song) for song in songs}
        found = {name: _audio_files(folder) for name, folder in folders.items()}
        given = sorted({stem for files in found.values() for stem in files})
        self.stems = with_derived(given)
        known = set(reference_stems([stem for song in songs for stem in song.stems]))
        if VOCALS in self.stems and VOCALS not in given:
            known |= set(VOCAL_PARTS)  # the vocals are their sum
        wanted = [stem for stem in given if stem in known]
        for song in songs:
            for stem in wanted:
                if stem not in found[song.name]:
                    raise UserError(
                        f"{folders[song.name]} has no {stem}.wav, though other tracks have. Add it."
                    )
                _check(found[song.name][stem], song)
        self._files = {name: {stem: files[stem] for stem in wanted} for name, files in found.items()}

    def key(self, song: Song) -> str:
        return fingerprint({stem: _digest(path) for stem, path in self.files(song).items()})

    def files(self, song: Song) -> Files:
        return self._files[song.name]

    def release(self) -> None:
        """Nothing to delete: the files belong to the user."""


def read_estimates(files: Files, stems: Sequence[str], song: Song, mixture: Samples) -> dict[str, Samples]:
    """Each of `stems`, as long as the song. One without a file is derived as a model's is."""
    needed = [*stems, *VOCAL_PARTS] if VOCALS in stems and VOCALS not in files else stems
    given = {stem: _read(files[stem], song) for stem in needed if stem in files}
    parts = parts_of(ACCOMPANIMENT, song.stems)
    estimates = derive_stems(stems, given, mixture, parts if set(parts) <= given.keys() else [])
    return {stem: estimates[stem] for stem in stems}


def _track_folder(root: Path, song: Song) -> Path:
    places = [root / song.split / song.name, root / song.name]
    if song.split == "valid":
        places.append(root / "train" / song.name)  # where MUSDB18 keeps its validation tracks
    for place in places:
        if place.is_dir():
            return place
        if not song.name.isascii() and place.parent.is_dir():  # macOS decomposes accents
            for folder in place.parent.iterdir():
                if normalize("NFC", folder.name) == normalize("NFC", song.name) and folder.is_dir():
                    return folder
    raise UserError(
        f"{root} has no estimates for the {song.split} track {song.name!r}. "
        f"Put them in {places[1]}, or choose another --split."
    )


def _audio_files(folder: Path) -> Files:
    files: Files = {}
    for path in sorted(folder.iterdir()):
        audio = path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and path.stem != MIXTURE
        if audio and files.setdefault(stem := normalize("NFC", path.stem), path) != path:
            raise UserError(f"{folder} holds both {files[stem].name} and {path.name}. Keep one.")
    return files


def _check(path: Path, song: Song) -> None:
    found = open_audio(path).header
    if (found.rate, found.channels) != (song.sample_rate, song.channels):
        raise UserError(
            f"{path} has {found.channels} channel(s) at {found.rate} Hz, but its reference has "
            f"{song.channels} at {song.sample_rate} Hz. Export it in the reference's format."
        )
    if found.exact:
        _check_length(path, found.frames, song)


def _check_length(path: Path, samples: int, song: Song) -> None:
    if abs(samples - song.samples) > SLACK_SECONDS * song.sample_rate:
        raise UserError(
            f"{path} lasts {samples / song.sample_rate:.2f} s, but its reference lasts {song.seconds:.2f} s. "
            "Separate the whole track."
        )


def _read(path: Path, song: Song) -> Samples:
    samples, _ = read_audio(path)
    _check_length(path, samples.shape[-1], song)  # not every header has the length
    return fit_length(samples, song.samples)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

"""The preview cache: a song's mixture, its reference and each model's stems, stored as files.

A preview is a folder `cache/listen/<song>/<preview>/` with `<n>.wav` and `<n>.jpg` for each stem. Paths
contain no user-supplied name.
"""

import shutil
import threading
from collections.abc import Iterable
from contextlib import closing
from itertools import chain, count
from pathlib import Path

from svs import progress
from svs.audio import Samples
from svs.audio.read import AudioFile, open_audio, read_audio
from svs.audio.write import Encoding, spool, write_audio
from svs.data.corpus import Corpus, Song
from svs.data.stems import MIXTURE, reference_stems
from svs.data.versions.index import open_version
from svs.evaluation.examples import HIGHEST_HZ, levels_db, picture
from svs.evaluation.metrics.sdr import track_sdr
from svs.registry.listing import Version
from svs.registry.versions import open_version_model
from svs.separation.files import separate_file
from svs.separation.separator import Separator
from svs.separation.stem_selection import StemSelection, available_stems
from svs.settings import StrictModel
from svs.settings.schema import SeparateSettings, fingerprint
from svs.storage.checked_files import CheckedFiles
from svs.storage.checksums import damaged_files, new_folder
from svs.workspace import Workspace

REFERENCE = "reference"
DESCRIPTION = "take.json"
KEPT_SONGS = 20
WIDTH = 1200

_render_lock = threading.Lock()  # one song in memory at a time


class Preview(StrictModel):
    title: str  # the song's
    seconds: float
    top_hz: float
    top_db: float  # the mixture's loudest bin: every picture of a song has the same scale
    stems: list[str]
    sdr: dict[str, float | None] = {}


def preview_folder(workspace: Workspace, song: str, preview: str) -> Path:
    return workspace.root / "cache" / "listen" / song / preview


def read_preview(workspace: Workspace, song: str, preview: str) -> Preview | None:
    """None if it is missing or damaged, and so has to be made."""
    folder = preview_folder(workspace, song, preview)
    if damaged_files(folder, CheckedFiles(workspace)):
        return None
    try:
        return Preview.model_validate_json((folder / DESCRIPTION).read_bytes())
    except (OSError, ValueError):
        return None


def model_key(version: Version, settings: SeparateSettings) -> str:
    return fingerprint(version.name, version.version, version.created, settings.model_dump())


def song_key(song: Song) -> str:
    return fingerprint(song.digest, song.name)


def uploads(workspace: Workspace) -> dict[str, str]:
    """The titles of the songs that are kept without a reference, by key."""
    songs = [path.name for path in workspace.root.glob("cache/listen/*") if not (path / REFERENCE).exists()]
    titles = {song: preview.title for song in songs if (preview := read_preview(workspace, song, MIXTURE))}
    return dict(sorted(titles.items(), key=lambda item: item[1]))


def add_upload(workspace: Workspace, key: str, audio: AudioFile, title: str) -> None:
    with (
        _render_lock,
        new_folder(_evict_and_allocate(workspace, key)) as draft,
        closing(audio.blocks()) as blocks,
    ):
        with spool(draft, audio.header.rate, audio.header.channels) as buffer:
            for block in blocks:
                buffer.append(block)
            buffer.encode(draft / "0.wav", Encoding())
        _describe_mixture(draft, *read_audio(draft / "0.wav"), _unused_title(workspace, title))


def _unused_title(workspace: Workspace, title: str) -> str:
    """A second upload of one name is "name (2)"."""
    taken = set(uploads(workspace).values())
    numbered = (f"{title} ({number})" for number in count(2))
    return next(one for one in chain([title], numbered) if one not in taken)


def add_song(workspace: Workspace, corpus: Corpus, song: Song) -> None:
    key = song_key(song)
    stems = reference_stems(song.stems)
    with _render_lock:
        if all(read_preview(workspace, key, preview) for preview in (MIXTURE, REFERENCE)):
            return
        corpus = open_version(workspace, corpus.version)  # a page has only read its list of songs
        with new_folder(_evict_and_allocate(workspace, key)) as draft:
            mixture = corpus.mixture(song)
            write_audio(draft / "0.wav", mixture, song.sample_rate)
            described = _describe_mixture(draft, mixture, song.sample_rate, song.name)
        with new_folder(preview_folder(workspace, key, REFERENCE)) as draft:
            for index, stem in enumerate(stems):
                write_audio(draft / f"{index}.wav", corpus.stem(song, stem), song.sample_rate)
            _describe(draft, described, stems)


def add_separation(
    workspace: Workspace, settings: SeparateSettings, device: str, song: str, version: Version
) -> None:
    """Separate the song's mixture as `svs separate` does, and score it if it has a reference."""
    preview = model_key(version, settings)
    with _render_lock:
        mixture, reference = (read_preview(workspace, song, name) for name in (MIXTURE, REFERENCE))
        if mixture is None or read_preview(workspace, song, preview):
            return
        model = open_version_model(workspace, version.name, version.version)
        separator = Separator(model, settings, device, workspace)
        selection = StemSelection.of(model.signature, *available_stems(model.signature))
        audio = open_audio(preview_folder(workspace, song, MIXTURE) / "0.wav")
        stems = selection.names
        with new_folder(preview_folder(workspace, song, preview)) as draft:
            with progress.part(0, 0.9, f"version {version.version}, at "):
                files = separate_file(
                    separator,
                    audio,
                    selection,
                    Encoding(),
                    draft,
                    lambda s, _: draft / f"{stems.index(s)}.wav",
                )
            sdr = {}
            for index, stem in enumerate(reference.stems if reference else []):
                if stem in stems:
                    target, rate = read_audio(preview_folder(workspace, song, REFERENCE) / f"{index}.wav")
                    sdr[stem] = track_sdr(target, read_audio(files.paths[stem])[0], rate)
            _describe(draft, mixture.model_copy(update={"sdr": sdr}), stems)


def _describe_mixture(folder: Path, samples: Samples, rate: int, title: str) -> Preview:
    top_hz = float(min(rate / 2, HIGHEST_HZ))
    top_db = max(float(levels_db(samples, rate, top_hz, WIDTH).max()), -40.0)
    preview = Preview(title=title, seconds=samples.shape[-1] / rate, top_hz=top_hz, top_db=top_db, stems=[])
    return _describe(folder, preview, [MIXTURE])


def _describe(folder: Path, like: Preview, stems: Iterable[str]) -> Preview:
    preview = like.model_copy(update={"stems": list(stems)})
    for index in range(len(preview.stems)):
        levels = levels_db(*read_audio(folder / f"{index}.wav"), preview.top_hz, WIDTH)
        (folder / f"{index}.jpg").write_bytes(picture(levels - preview.top_db, WIDTH).getvalue())
    (folder / DESCRIPTION).write_text(preview.model_dump_json(), encoding="utf-8")
    return preview


def _evict_and_allocate(workspace: Workspace, song: str) -> Path:
    """The folder for a new song's mixture, after evicting the oldest songs."""
    songs = sorted(workspace.folder("cache", "listen").iterdir(), key=lambda path: -path.stat().st_mtime)
    for old in [path for path in songs if any(path.glob(f"*/{DESCRIPTION}"))][KEPT_SONGS - 1 :]:
        shutil.rmtree(old, ignore_errors=True)
    return preview_folder(workspace, song, MIXTURE)

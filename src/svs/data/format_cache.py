"""A corpus at one model's rate and channels: a cache derived from the songs, shared by data versions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from svs import progress
from svs.audio.convert import fit_channels, fit_length, resample
from svs.data.corpus import Corpus, Song
from svs.storage.checked_files import CheckedFiles
from svs.storage.checksums import is_whole_entry, new_entry
from svs.tracking.code_identity import cache_key
from svs.workspace import Workspace

SongSource = tuple[Corpus, Song]


def convert_songs(
    workspace: Workspace, corpus: Corpus, songs: Sequence[Song], rate: int, channels: int
) -> list[SongSource]:
    """Each song with a corpus to read it from in this format. A song already in it is not copied."""
    cache = replace(corpus, folder=workspace.root / "cache" / f"{cache_key(__name__)}-{rate}hz-{channels}ch")
    checked = CheckedFiles(workspace)
    sources = []
    missing = []
    for song in songs:
        if (song.sample_rate, song.channels) == (rate, channels):
            sources.append((corpus, song))
            continue
        samples = round(song.samples * rate / song.sample_rate)
        changes = {"sample_rate": rate, "channels": channels, "samples": samples, "has_mixture": False}
        converted = song.model_copy(update=changes)
        sources.append((cache, converted))
        if not checked.passes(cache.folder / converted.file, song.digest, is_whole_entry):
            missing.append((song, converted))

    with progress.part(0, 0):
        for song, converted in progress.counted(missing, len(missing), "converting song"):
            stems = (fit_channels(corpus.part(song, stem), channels) for stem in song.stems)
            pcm = [fit_length(resample(stem, song.sample_rate, rate), converted.samples) for stem in stems]
            with new_entry(cache.folder / converted.file) as draft:
                np.save(draft, np.stack(pcm))
    return sources

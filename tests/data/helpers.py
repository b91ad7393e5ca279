"""Writing sources in any layout, and reading back what was made of them."""

import zipfile
from pathlib import Path

import numpy as np
import soundfile

from svs.data.corpus import Corpus
from svs.data.ingest.check import check
from svs.data.ingest.scan import scan_source
from svs.data.versions.store import DvcStore, decoded_folder
from svs.settings import Settings
from svs.steps.prepare import prepare
from svs.workspace import Workspace
from tests.audio.helpers import mux
from tests.songs import RATE


def noise(seed, seconds=0.25, channels=1, rate=RATE):
    """`(channels, samples)` that 16 bits hold exactly, with a loudness envelope unique to the seed."""
    rng = np.random.default_rng(seed)
    samples = round(seconds * rate)
    swell = np.interp(np.linspace(0, 15, samples), np.arange(16), rng.uniform(0.1, 1, 16))
    return (np.rint(rng.uniform(-4000, 4000, (channels, samples)) * swell) / 32768).astype(np.float32)


def write(root, files, rate=RATE, subtype=None):
    """`files` maps each path to its samples, its text or its bytes."""
    for name, content in files.items():
        path = Path(root, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, np.ndarray):
            with path.open("wb") as file:
                soundfile.write(file, content.T, rate, subtype, format=path.suffix[1:].upper())
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(root)


def pairs(folders, first_seed=0, **options):
    """The files of one song in each of `folders`."""
    return {
        f"{folder}/{stem}.wav": noise([seed, index], **options)
        for seed, folder in enumerate(folders, first_seed)
        for index, stem in enumerate(("vocals", "accompaniment"))
    }


def write_stem_file(path, streams, rate):
    """A MUSDB18 stem file of these streams, coded losslessly so that they can be told apart exactly."""
    path.parent.mkdir(parents=True, exist_ok=True)
    mux(str(path), streams, rate, codec="alac", sample_format="s16p", options={"movflags": "+faststart"})


def zipped(folder, path="stems.zip", inside=""):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, inside + str(file.relative_to(folder)))
    return Path(path)


def settings_for(source, **data):
    return Settings.model_validate({"data": {"source": str(source), **data}})


def prepared(source, **data):
    return prepare(Workspace.current(), settings_for(source, **data))


def checked(source, **data):
    return check(Workspace.current(), settings_for(source, **data).data)


def ingested(source, divided=False, **data):
    """The scan result and its corpus: the prepare step without DVC, which is much quicker."""
    workspace = Workspace.current()
    with DvcStore(workspace).locked():
        found = scan_source(workspace, settings_for(source, **data).data, divided=divided)
    return found, Corpus("", decoded_folder(workspace), found.manifest)


def assert_songs(corpus, expected):
    """`expected` is `{song: {stem: samples}}`, and all that the corpus holds."""
    assert {song.name: song.stems for song in corpus.songs()} == {n: sorted(s) for n, s in expected.items()}
    for song in corpus.songs():
        for stem, samples in expected[song.name].items():
            np.testing.assert_array_equal(corpus.part(song, stem), samples, f"{song.name}: {stem}")


def splits_of(corpus):
    return {song.name: song.split for song in corpus.songs()}

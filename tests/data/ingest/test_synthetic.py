import shutil

import numpy as np
import pytest

from svs.data.ingest.synthetic import compose
from tests.data.helpers import ingested, splits_of

SMALL = {"train_songs": 3, "test_songs": 1, "seconds": 2.0, "sample_rate": 8000}


def digests(**changes):
    return [song.digest for song in ingested("synthetic", synthetic=SMALL | changes)[1].songs()]


@pytest.mark.slow
def test_the_default_songs(workspace):
    found, corpus = ingested("synthetic")
    assert [len(corpus.songs(split)) for split in ("train", "valid", "test")] == [41, 7, 6]
    assert (corpus.stems, corpus.channels) == (["bass", "drums", "other", "vocals"], 2)
    assert (corpus.manifest.synthetic, found.warnings) == (True, [])
    assert not any(song.has_mixture for song in corpus.songs())


def test_songs_depend_on_the_seed_and_are_unchanged_when_more_are_added(workspace):
    first = digests()
    shutil.rmtree(workspace.root / "sources")
    assert set(first) < set(digests(train_songs=4))
    assert not set(first) & set(digests(seed=1))


def test_synthetic_songs_use_the_musdb18_hq_layout_and_a_copy_is_still_synthetic(workspace):
    original = ingested("synthetic", synthetic=SMALL)[1]
    (folder,) = workspace.root.glob("sources/*/synthetic")
    for name in splits_of(original):
        stems = sorted(path.name for path in folder.glob(f"*/{name}/*"))
        assert stems == ["bass.wav", "drums.wav", "mixture.wav", "other.wav", "vocals.wav"]
    assert ingested(shutil.copytree(folder, "copy"))[1].manifest == original.manifest


@pytest.mark.parametrize("rate", [8000, 44_100, 192_000])
def test_vocals_have_pauses_and_the_accompaniment_is_continuous(rate):
    song = compose(np.random.default_rng(0), 8.0 if rate < 10**5 else 2.0, rate)
    assert np.array_equal(song.pop("mixture"), sum(stem.astype(int) for stem in song.values()))
    loudness = {stem: pcm[0].reshape(-1, rate // 10).std(axis=1) for stem, pcm in song.items()}
    assert 0.5 < np.mean(loudness["vocals"] > 0.1 * loudness["vocals"].max()) < 0.95
    assert loudness["other"].min() > 0.05 * loudness["other"].max()

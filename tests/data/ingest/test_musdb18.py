import numpy as np
import pytest

from svs.data import musdb18
from tests.data.helpers import (
    assert_songs,
    ingested,
    noise,
    prepared,
    splits_of,
    write,
    write_stem_file,
    zipped,
)

ORDER = ("drums", "bass", "other", "vocals")
RATE = 44_100


def four_stems(seed, seconds=0.1):
    return {stem: noise([seed, index], seconds, 2, RATE) for index, stem in enumerate(ORDER)}


def test_hq_is_read_and_split_as_musdb_does(musdb):
    names = [*sorted(musdb18.validation_tracks()), *(f"Band - Song {n}" for n in range(10))]
    for seed, folder in enumerate([*(f"train/{name}" for name in names), "test/Band - Last"]):
        stems = four_stems(seed)
        stems["mixture"] = sum(stems.values()) + 1 / 32768
        write(f"hq/{folder}", {f"{stem}.wav": samples for stem, samples in stems.items()}, RATE)
    found, corpus = ingested("hq")
    assert (found.warnings, corpus.manifest.licence) == ([], musdb18.LICENCE)

    valid = musdb.DB("hq", is_wav=True, subsets="train", split="valid")
    assert [song.name for song in corpus.songs("valid")] == [track.name for track in valid]
    assert [len(corpus.songs(split)) for split in ("train", "valid", "test")] == [10, 14, 1]
    song, track = corpus.songs("valid")[0], valid[0]
    np.testing.assert_array_equal(corpus.mixture(song), track.audio.T)
    for stem in (*ORDER, "accompaniment"):
        np.testing.assert_array_equal(corpus.stem(song, stem), track.targets[stem].audio.T)


def test_stem_files_in_a_zip(tmp_path):
    songs = {"Leaf - Summerghost": four_stems(0), "-A. B. - 100%": four_stems(1)}
    for name, stems in songs.items():
        write_stem_file(tmp_path / f"mus/train/{name}.stem.mp4", [sum(stems.values()), *stems.values()], RATE)
    corpus = ingested(zipped(tmp_path / "mus"))[1]
    assert_songs(corpus, songs)
    assert splits_of(corpus) == {"Leaf - Summerghost": "valid", "-A. B. - 100%": "train"}


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda whole: whole[: len(whole) // 2], "s decode"),
        (lambda whole: whole[:12], "FFmpeg cannot open it"),
        (lambda whole: b"#EXTM3U\nother.wav\n", "it is no MP4 file"),
    ],
)
def test_a_damaged_stem_file_is_reported(tmp_path, damage, cause):
    path, stems = tmp_path / "mus/train/a.stem.mp4", four_stems(0, seconds=2)
    write_stem_file(path, [sum(stems.values()), *stems.values()], RATE)
    path.write_bytes(damage(path.read_bytes()))
    (error,) = ingested("mus")[0].errors
    assert "train/a.stem.mp4 cannot be read as a stem file" in error
    assert cause in error


def test_a_stem_file_with_the_wrong_number_of_streams_is_reported(tmp_path):
    write_stem_file(tmp_path / "mus/train/a.stem.mp4", list(four_stems(0).values()), RATE)
    assert "does not hold a mixture and four stems" in ingested("mus")[0].errors[0]


def test_the_real_stem_file(real_data, musdb):
    found, corpus = ingested(real_data / "musdb-sample")
    (song,) = corpus.songs()
    (track,) = musdb.DB(str(real_data / "musdb-sample"))
    assert (song.name, song.sample_rate, found.entries[0].warnings) == (track.name, RATE, [])
    vocals = corpus.stem(song, "vocals")
    for ours, theirs in ((corpus.mixture(song), track.audio.T), (vocals, track.targets["vocals"].audio.T)):
        # Two builds of FFmpeg round a few samples differently.
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=2**-15)
        assert np.mean(ours != theirs) < 0.001


@pytest.mark.slow
def test_real_mir1k_is_prepared_with_warnings_only_of_its_shared_backing_tracks(real_data):
    """Some singers chose the same karaoke song."""
    done = prepared(real_data / "mir1k")
    assert done.tracks == {"train": 175, "valid": 20, "test": 102}
    assert 0 < len(done.warnings) < 8
    assert all("seems to share its accompaniment" in warning for warning in done.warnings)
    assert (done.sample_rate, done.channels, done.stems) == (16_000, 1, ["accompaniment", "vocals"])


@pytest.mark.parametrize(("every", "steps", "is_same"), [(5000, 1, True), (10, 1, False), (5000, 3, False)])
def test_another_decoders_rounding_keeps_the_data_version(tmp_path, monkeypatch, every, steps, is_same):
    stems = four_stems(0, seconds=0.5)
    write_stem_file(tmp_path / "mus/test/a.stem.mp4", [sum(stems.values()), *stems.values()], RATE)
    first, read_stream = prepared("mus").version, musdb18.read_stream

    def rounding_otherwise(path, index):
        samples, rate = read_stream(path, index)
        samples[:, ::every] += (steps if index in (0, 4) else 0) / 32768
        return samples, rate

    monkeypatch.setattr(musdb18, "read_stream", rounding_otherwise)
    monkeypatch.setattr("svs.data.ingest.decoded_cache.cache_key", lambda module: "other code")
    assert (prepared("mus").version == first) == is_same

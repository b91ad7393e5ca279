from pathlib import Path

import numpy as np
import pytest

from svs.data.augment import Effects
from svs.data.augmentations import AUGMENTATIONS
from svs.data.format_cache import convert_songs
from svs.data.sampling import Sampler
from svs.data.versions.index import open_version
from svs.settings.schema import AugmentSettings
from svs.steps.prepare import prepare
from svs.testing import check_augmentation
from tests.data.helpers import ingested, noise, pairs, write
from tests.songs import write_source
from tests.tiny import tiny

STEMS = ["vocals", "accompaniment"]
EVERYTHING = dict.fromkeys(["remix", "mix_audio", "channel_swap", "polarity", "pitch", "tempo", "speed"], 0.5)


def sampler(corpus, length=1000, seed=0, **augment):
    plain = dict.fromkeys(EVERYTHING, 0.0) | {"gain_db": 0.0}
    sources = [(corpus, song) for song in corpus.songs("train")]
    return Sampler(sources, STEMS, length, AugmentSettings(**plain | augment), seed)


def origin(corpus, stem, chunk):
    """The split and name of the song that holds this chunk, and where."""
    for song in corpus.songs():
        audio = corpus.stem(song, stem)[0]
        for start in np.flatnonzero(audio == chunk[0, 0]):
            if np.array_equal(audio[start : start + chunk.shape[-1]], chunk[0]):
                return song.split, song.name, start
    return None


def test_a_mono_sample_is_the_mean_of_the_stereo_ones_channels(workspace):
    source = write_source(Path("stereo"), channels=2)
    corpus = open_version(workspace, prepare(workspace, tiny(f"data.source={source}")).version)
    for stereo, mono in zip(*(sampler(corpus, mono=p).batch(3, range(4)) for p in (0, 1)), strict=True):
        assert np.abs(np.diff(stereo, axis=-2)).max() > 0.01
        np.testing.assert_allclose(mono, stereo.mean(-2, keepdims=True).repeat(2, -2), atol=1e-6)


def peak_hz(samples, rate):
    return np.abs(np.fft.rfft(samples[0])).argmax() * rate / samples.shape[-1]


def test_a_sample_depends_on_seed_step_and_index_alone(corpus):
    whole = sampler(corpus, **EVERYTHING).batch(7, range(4))[0]
    np.testing.assert_array_equal(sampler(corpus, **EVERYTHING).batch(7, [2, 3])[0], whole[2:])
    assert not np.array_equal(sampler(corpus, **EVERYTHING).batch(8, range(4))[0], whole)
    assert not np.array_equal(sampler(corpus, seed=1, **EVERYTHING).batch(7, range(4))[0], whole)


@pytest.mark.parametrize("length", [1001, 40_000])
def test_the_targets_add_up_to_the_mixture_also_in_songs_shorter_than_a_chunk(corpus, length):
    mixtures, targets = sampler(corpus, length, gain_db=6.0, **EVERYTHING).batch(0, range(8))
    assert targets.shape == (8, 2, 1, length)
    np.testing.assert_allclose(targets.sum(1), mixtures, atol=1e-6)


@pytest.mark.parametrize("remix", [0.0, 1.0])
def test_chunks_come_from_training_songs_and_only_remix_combines_different_chunks(corpus, remix):
    targets = sampler(corpus, remix=remix).batch(0, range(8))[1]
    origins = [[origin(corpus, *pair) for pair in zip(STEMS, sample, strict=True)] for sample in targets]
    assert {split for pair in origins for split, _, _ in pair} == {"train"}
    assert {vocals == backing for vocals, backing in origins} == {not remix}


ACAPELLAS = {f"train/a{seed}/vocals.wav": noise(seed) for seed in (10, 11)}
INSTRUMENTALS = {f"train/i{seed}/instrumental.wav": noise(seed) for seed in (12, 13)}


@pytest.mark.parametrize("remix", [0.0, 1.0])
@pytest.mark.parametrize(
    "others", [INSTRUMENTALS, pairs(["train/whole"])], ids=["instrumentals", "a whole song"]
)
def test_unrelated_acapellas_are_mixed_with_accompaniments(others, remix):
    found, corpus = ingested(write("source", ACAPELLAS | others | pairs(["valid/v"], 5)))
    assert sampler(corpus, remix=remix).batch(0, range(16))[1].any(axis=(2, 3)).all()
    assert ["mixed with other songs' stems" in warning for warning in found.warnings] == [True]


def test_instrumentals_among_whole_songs_stay_without_vocals():
    _, corpus = ingested(write("source", INSTRUMENTALS | pairs(["train/whole", "valid/v"])))
    assert set(sampler(corpus, remix=1.0).batch(0, range(16))[1][:, 0].any(axis=(1, 2))) == {True, False}


def test_mix_audio_adds_a_second_recording_of_the_same_stem(corpus):
    single, double = (sampler(corpus, mix_audio=p).batch(0, range(64))[1][:, 0] for p in (0.0, 1.0))
    assert np.square(double).mean() / np.square(single).mean() == pytest.approx(2, rel=0.2)
    assert min(peak_hz(vocals, 8000) for vocals in double) > 1200


def test_the_augmentations_do_not_change_which_songs_and_places_are_drawn(corpus):
    def drawn(**augment):
        samples = (sampler(corpus, remix=1, **augment)._draw(step, 0)[0] for step in range(30))
        return [(first.source[1].name, first.place) for each in samples for first, *_ in each.values()]

    assert len(set(drawn())) == 60
    assert drawn() == drawn(speed=0.5, pitch=0.5, tempo=1, mix_audio=0.5, mono=0.5, gain_db=6)


@pytest.mark.parametrize(("pitch", "tempo"), [(1.25, 1.0), (1.0, 1.25), (0.8, 0.8), (0.8, 1.2)])
def test_pitch_and_tempo_change_independently(pitch, tempo):
    time = np.arange(32_000) / 8000
    note = (np.sin(2 * np.pi * 400 * time) * (time < 1)).astype(np.float32)[None]
    changed = Effects(1.0, False, pitch, tempo).apply(note, 8000, 16_000)
    assert peak_hz(changed, 8000) == pytest.approx(400 * pitch, abs=3)
    assert np.flatnonzero(np.abs(changed[0]) > 0.5)[-1] / 8000 == pytest.approx(1 / tempo, abs=0.04)


def test_gain_polarity_and_channel_swap():
    stereo = np.array([[1, 2], [3, 4]], np.float32)
    np.testing.assert_array_equal(Effects(-2.0, True, 1.0, 1.0).apply(stereo, 8000, 2), [[-6, -8], [-2, -4]])


def test_songs_are_converted_to_the_models_rate_and_channels(workspace, corpus):
    original = corpus.songs("train")[0]
    [(cache, song)] = convert_songs(workspace, corpus, [original], 16_000, 2)
    vocals = cache.stem(song, "vocals")
    assert vocals.shape == (2, 2 * original.samples)
    assert peak_hz(vocals, 16_000) == peak_hz(corpus.stem(original, "vocals"), 8000)


@pytest.mark.parametrize("name", AUGMENTATIONS.builtins)
def test_every_augmentation_by_name_keeps_the_contract(name):
    check_augmentation(AUGMENTATIONS.load(name))

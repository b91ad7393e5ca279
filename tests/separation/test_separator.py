from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from svs.errors import UserError
from svs.separation.separator import NonFiniteOutputError
from svs.separation.stem_selection import StemSelection
from tests.audio.helpers import snr_db, tones
from tests.separation.fake_models import Gains, separator_of, small_model
from tests.songs import FOUR_STEMS

RATES = [8000, 11_025, 16_000, 22_050, 44_100, 48_000, 96_000, 176_400, 192_000]


@given(
    frames=st.integers(1, 40) | st.integers(1, 30_000),
    rate=st.sampled_from(RATES) | st.integers(8000, 192_000),
    channels=st.integers(1, 8),
    model_channels=st.integers(1, 2),
    stems=st.sampled_from([("vocals",), ("vocals", "accompaniment"), ("drums",), FOUR_STEMS]),
    complete=st.booleans(),
    shifts=st.integers(0, 2),
)
def test_stems_have_the_songs_shape_and_add_up_to_it(
    frames, rate, channels, model_channels, stems, complete, shifts
):
    model = small_model(stems=stems, channels=model_channels, complete=complete)
    song = np.random.default_rng(frames).uniform(-1, 1, (channels, frames)).astype(np.float32)
    separator = separator_of(model, shifts=shifts, backend="torch")
    found = separator.separate(song, rate)
    assert tuple(found) == separator.stems
    assert all((stem.shape, stem.dtype) == (song.shape, np.float32) for stem in found.values())
    parts = StemSelection.whole(model.signature).pick(song, found)
    np.testing.assert_allclose(sum(parts.values()), song, rtol=0, atol=1e-5)


@pytest.mark.parametrize("overlap", [0, 0.25, 0.5, 0.9])
@pytest.mark.parametrize("rate", [8000, 44_100])
def test_chunked_separation_has_no_seams(overlap, rate):
    song = tones(30 * rate + 7, rate, 1)  # three segments
    vocals = separator_of(Gains({"vocals": 0.3}), overlap=overlap).separate(song, rate)["vocals"]
    inside = slice(rate // 20, -rate // 20)  # the song's own abrupt ends ring in the resampler
    assert np.abs(vocals - 0.3 * song)[:, inside].max() < (1e-6 if rate == 8000 else 5e-4)


def test_overlapping_chunks_are_crossfaded():
    rng = torch.Generator().manual_seed(0)
    model = Gains({"vocals": 0}, extra=lambda chunks: torch.rand(len(chunks), 1, 1, generator=rng))
    vocals = separator_of(model).separate(np.ones(30 * 8000), 8000)["vocals"]
    assert np.ptp(vocals) > 0.8
    assert np.abs(np.diff(vocals)).max() < 0.002


@pytest.mark.parametrize("frames", [97_000, 99_999, 100_000, 240_001])
def test_a_stream_gives_the_weighted_mean_of_one_grid_of_chunks(frames):
    model, song = Gains({"vocals": 0}, extra=lambda chunks: chunks.flip(-1)), tones(frames, 8000, 1)
    vocals = separator_of(model, backend="eager").separate(song, 8000)["vocals"]
    starts = [*range(0, frames - 4000, 3000), frames - 4000]
    triangle = np.minimum(np.arange(1, 4001), np.arange(4000, 0, -1))
    total, weight = np.zeros((2, frames))
    for start in starts:
        total[start : start + 4000] += song[0, start : start + 4000][::-1] * triangle
        weight[start : start + 4000] += triangle
    assert model.chunks_seen == len(starts)
    np.testing.assert_allclose(vocals[0], total / weight, atol=1e-6)


@given(st.lists(st.integers(0, 330_000), max_size=6))
def test_streaming_output_does_not_depend_on_block_sizes(cuts):
    separator = separator_of(Gains({"vocals": 0.3}, extra=lambda chunks: chunks.flip(-1)))
    song = tones(330_000, 11_025, 1)
    pieces = list(separator.stream(np.split(song, sorted(cuts), axis=-1), 11_025))
    assert np.array_equal(np.hstack([piece for piece, _ in pieces]), song)
    vocals = np.hstack([stems["vocals"] for _, stems in pieces])
    assert np.array_equal(vocals, separator.separate(song, 11_025)["vocals"])


@pytest.mark.parametrize("model_channels", [1, 2])
@pytest.mark.parametrize("channels", [1, 2, 4, 6, 8])
def test_channel_order_is_preserved(channels, model_channels):
    song = tones(16_000, 16_000, channels)
    vocals = separator_of(Gains({"vocals": 0.3}, channels=model_channels)).separate(song, 16_000)["vocals"]
    assert snr_db(0.3 * song, vocals) > 40


@pytest.mark.parametrize("model_channels", [1, 2])
def test_channels_out_of_phase_do_not_cancel(model_channels):
    song = tones(8000, 8000, 1) * np.float32([[1], [-1]])
    vocals = separator_of(Gains({"vocals": 0.3}, channels=model_channels)).separate(song, 8000)["vocals"]
    np.testing.assert_allclose(vocals, 0.3 * song, atol=1e-6)


def test_the_surround_centre_channel_reaches_the_model_centred():
    middle = Gains({"vocals": 0}, channels=2, extra=lambda chunks: chunks.mean(1, keepdim=True))
    song = tones(8000, 8000, 6) * np.float32([[0], [0], [1], [0], [0], [0]])
    np.testing.assert_allclose(separator_of(middle).separate(song, 8000)["vocals"], song, atol=1e-6)


@pytest.mark.parametrize("fault", [torch.ones_like, lambda chunks: chunks / chunks.std()], ids=["hum", "nan"])
def test_silence_gives_silence(fault):
    stems = separator_of(Gains({"vocals": 1}, extra=fault)).separate(np.zeros((2, 30_000)), 44_100)
    assert not np.any(list(stems.values()))


def test_chunks_of_digital_silence_never_reach_the_network():
    model = Gains({"vocals": 0.5})
    separator = separator_of(model, overlap=0, batch_size=4)
    song = np.zeros(10 * model.chunk_samples, np.float32)
    song[[10, -10]] = 1
    model.chunks_seen = 0
    separator.backend = replace(separator.backend, network=model)
    np.testing.assert_allclose(separator.separate(song, 8000)["vocals"], song / 2)
    assert model.chunks_seen == 2


def test_frequencies_above_the_models_nyquist_go_to_the_last_stem():
    time = np.arange(44_100) / 44_100
    low, high = np.hanning(44_100) * np.sin(2 * np.pi * np.array([[440], [12_000]]) * time)
    model = Gains(dict.fromkeys(["other", "vocals", "drums", "bass"], 0.25), complete=True)
    stems = separator_of(model).separate(low + high, 44_100)
    np.testing.assert_allclose(stems["vocals"], low / 4, atol=1e-3)
    np.testing.assert_allclose(stems["other"], low / 4 + high, atol=1e-3)
    np.testing.assert_allclose(stems["accompaniment"], 3 * low / 4 + high, atol=1e-3)
    as_estimated = separator_of(model, add_up=False).separate(low + high, 44_100)
    np.testing.assert_allclose(as_estimated["other"], low / 4, atol=1e-3)


@pytest.mark.parametrize(
    ("stems", "complete", "parts"),
    [
        (["vocals"], False, ["vocals", "accompaniment"]),
        (["accompaniment", "vocals"], True, ["vocals", "accompaniment"]),
        (["other", "drums", "vocals"], True, ["vocals", "drums", "other"]),
        (["vocals", "drums"], False, ["vocals", "drums", "rest"]),
        (["vocals", "drums", "accompaniment"], True, ["vocals", "drums", "rest"]),
        (["accompaniment"], False, ["accompaniment", "rest"]),
    ],
)
def test_the_selected_output_stems_do_not_overlap(stems, complete, parts):
    assert list(StemSelection.whole(Gains(dict.fromkeys(stems), complete=complete).signature).names) == parts


def test_shifts_stay_aligned_and_average_out_chunk_artifacts():
    noise = torch.randn(4000, generator=torch.Generator().manual_seed(0)) / 10
    model, song = Gains({"vocals": 1}, extra=lambda chunks: noise), tones(40_000, 8000, 1)
    once, often = (separator_of(model, shifts=n).separate(song, 8000)["vocals"] for n in (1, 8))
    assert snr_db(song, often) - snr_db(song, once) == pytest.approx(9, abs=0.7)


@pytest.mark.parametrize("shape", [(100,), (2, 100), (100, 2), (1, 1)])
def test_an_array_comes_back_in_its_own_layout_and_is_not_changed(shape):
    song = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    kept = song.copy()
    vocals = separator_of(Gains({"vocals": 0.5})).separate(song, 8000)["vocals"]
    np.testing.assert_allclose(vocals, kept / 2, atol=1e-6, strict=True)
    assert np.array_equal(song, kept)


@pytest.mark.parametrize(
    ("audio", "rate", "cause"),
    [
        (np.zeros(9, np.int16), 8000, "int16"),
        (np.zeros((40, 40)), 8000, "shape"),
        (np.zeros(0), 8000, "no samples"),
        (np.full(9, np.nan), 8000, "NaN"),
        (np.zeros(9), 44.1, "44.1 Hz"),
    ],
)
def test_bad_audio_is_refused(audio, rate, cause):
    with pytest.raises(UserError, match=cause):
        separator_of(Gains({"vocals": 1})).separate(audio, rate)


def test_a_model_that_gives_nan_is_an_error():
    with pytest.raises(NonFiniteOutputError):
        separator_of(Gains({"vocals": np.nan})).separate(np.ones(9), 8000)

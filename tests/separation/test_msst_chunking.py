"""Separating in MSST's chunks, against MSST's own output and a plain version that holds the whole song."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import svs as package
from svs.audio.convert import fit_length, resample
from svs.audio.read import read_audio
from svs.evaluation.validation import score_song
from svs.models.base import Chunking
from svs.models.exchange.msst import export_msst, import_msst
from svs.models.folder import save_model
from svs.separation import streaming
from svs.separation.stem_selection import StemSelection
from tests.commands import svs
from tests.models.networks import noise, signature, tiny
from tests.separation.fake_models import Gains, separator_of

RATE = 8000


class Chunked(Gains):
    """Its stems depend on the whole chunk and on the place in it, so any other grid gives other stems."""

    chunking = None

    def __init__(self, chunk=400, overlaps=2, standardize=False, stems=("vocals",), channels=2, **more):
        def extra(chunks):
            return 0.1 + torch.linspace(0, 1, chunk) * chunks.flip(-1).tanh()

        gains = {stem: 0.3 + 0.1 * index for index, stem in enumerate(stems)}
        super().__init__(gains, RATE, channels, extra=extra, **more)
        self.chunk_samples, self.chunking = chunk, Chunking(chunk // overlaps, chunk // 10, standardize)


def whole_song(model, song):
    """MSST's algorithm, from `(channels, samples)` to `(stems, channels, samples)`."""
    chunk, step, fade = model.chunk_samples, model.chunking.step, model.chunking.fade
    mean, deviation = (song.mean(0).mean(), song.mean(0).std()) if model.chunking.standardize else (0, 1)
    border = chunk - step if song.shape[-1] > 2 * (chunk - step) else 0
    padded = np.pad((song - mean) / deviation, [(0, 0), (border, border)], mode="reflect")
    length = padded.shape[-1]
    total, weight = np.zeros((len(model.signature.stems), *padded.shape)), np.zeros(length)
    for start in range(0, length, step):
        part = padded[:, start : start + chunk]
        size = part.shape[-1]
        filled = np.pad(part, [(0, 0), (0, chunk - size)], "reflect" if size > chunk // 2 else "constant")
        window = np.concatenate([np.linspace(0, 1, fade), np.ones(chunk - 2 * fade), np.linspace(1, 0, fade)])
        if start == 0:
            window[:fade] = 1
        elif start + step >= length:
            window[-fade:] = 1
        with torch.no_grad():
            stems = model(torch.from_numpy(filled)[None])[0].numpy()
        total[..., start : start + size] += (stems * window)[..., :size]
        weight[start : start + size] += window[:size]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(total / weight)[..., border : length - border] * deviation + mean


def song_of(samples, channels=2):
    return noise(channels, samples).numpy() + np.float32(0.02)


def own_stems(model, song, rate=RATE, **changes):
    stems = separator_of(model, **{"backend": "eager"} | changes).separate(song, rate)
    return np.stack([stems[name] for name in model.signature.stems])


def agreement(found, expected):
    """Of the worst stem, in dB."""
    power, error = (np.square(each, dtype=np.float64).sum((-2, -1)) for each in (expected, found - expected))
    return 10 * np.log10(power / (error + 1e-30)).min()


@pytest.mark.parametrize("name", ["bs_roformer", "mel_band_roformer", "mdx23c", "scnet"])
def test_a_song_sounds_as_it_does_in_msst_also_after_export(name, real_data):
    folder = real_data / "pretrained" / name
    song, rate = read_audio(folder / "long.flac")
    model = import_msst(folder / "model.ckpt", folder / "config.yaml")
    again = import_msst(Path("back.ckpt"), export_msst(model, Path("back.ckpt")))
    for one, backend in ((model, "eager"), (again, "torch")):
        found = own_stems(one, song, rate, backend=backend, precision="fp32")
        assert agreement(found, np.load(folder / "long_demix.npy")) > 90


@settings(max_examples=150)
@given(
    chunk=st.integers(20, 61),
    overlaps=st.integers(1, 5),
    samples=st.integers(2, 130) | st.integers(131, 400),
    standardize=st.booleans(),
    batch_size=st.integers(1, 4),
    block=st.integers(1, 150),
)
def test_a_stream_gives_what_the_whole_song_does(chunk, overlaps, samples, standardize, batch_size, block):
    model, song = Chunked(chunk, overlaps, standardize), song_of(samples)
    blocks = (song[:, start : start + block] for start in range(0, samples, block))
    pieces = list(separator_of(model, backend="eager", batch_size=batch_size).stream(blocks, RATE))
    assert np.array_equal(np.concatenate([mixture for mixture, _ in pieces], axis=-1), song)
    vocals = np.concatenate([stems["vocals"] for _, stems in pieces], axis=-1)
    np.testing.assert_allclose(vocals, whole_song(model, song)[0], atol=1e-5)


@pytest.mark.parametrize("rate", [RATE, 11_025, 6000])
def test_a_long_song_at_any_rate_has_one_grid_and_one_level(rate, monkeypatch):
    monkeypatch.setattr(streaming, "SPOOL_BYTES", 1000)
    model, song = Chunked(5001, 3, standardize=True), song_of(30 * rate + 1)
    song[:, : 10 * rate] = 0
    expected = resample(whole_song(model, resample(song, rate, RATE)).astype(np.float32), RATE, rate)
    assert agreement(own_stems(model, song, rate), fit_length(expected, song.shape[-1])) > 90


@pytest.mark.parametrize(("channels", "samples"), [(1, 3000), (3, 3000), (6, 3000), (2, 1)])
def test_any_layout_goes_through_in_groups_of_channels(channels, samples):
    model, song = Chunked(standardize=True), song_of(samples, channels)
    found = own_stems(model, song, 44_100)
    assert found.shape == (1, *song.shape)
    np.testing.assert_allclose(found[:, :2], own_stems(model, song[:2], 44_100), atol=1e-6)


def test_a_song_with_no_level_can_be_standardized():
    model, left = Chunked(standardize=True), noise(1, 1000).numpy()
    assert np.abs(own_stems(model, np.zeros((2, 1000)))).max() < 1e-9
    assert 0.1 < own_stems(model, np.concatenate([left, -left])).std() / left.std() < 2


def test_the_networks_own_stems_are_neither_remainders_nor_silenced():
    model, song = Chunked(stems=["vocals", "drums", "other"], complete=True), song_of(4000)
    song[:, 1000:3000] = 0
    stems = separator_of(model).separate(song, RATE)
    expected = whole_song(model, song)
    assert agreement(np.stack([stems[name] for name in model.signature.stems]), expected) > 90
    assert agreement(stems["accompaniment"], expected[1:].sum(0)) > 90


def test_an_explicit_overlap_replaces_the_models_own():
    song = song_of(3000)
    assert agreement(own_stems(Chunked(), song, overlap=0.75), whole_song(Chunked(overlaps=4), song)) > 90
    model = Chunked()
    model.extra = torch.zeros_like
    np.testing.assert_allclose(own_stems(model, song, overlap=0)[0], 0.3 * song, atol=1e-6)


def test_shifts_average_delayed_passes():
    model, song, delay = Chunked(), song_of(3000), 2472
    delayed = whole_song(model, np.pad(song, [(0, 0), (delay, 0)]))[..., delay:]
    assert agreement(own_stems(model, song, shifts=2), (whole_song(model, song) + delayed) / 2) > 90


def test_a_wiener_filter_is_applied():
    song = song_of(2000)
    plain, filtered = (
        own_stems(tiny("mdx23c", chunking="msst", wiener_iterations=count), song) for count in (0, 1)
    )
    assert 0 < agreement(filtered, plain) < 40


@pytest.mark.parametrize("standardize", [False, True])
def test_memory_does_not_grow_with_the_song(standardize, monkeypatch):
    monkeypatch.setattr(streaming, "SPOOL_BYTES", 1000)
    separator, second = separator_of(Chunked(8000, 2, standardize), shifts=2), song_of(11_025)

    def peak(seconds):
        tracemalloc.start()
        try:
            for _ in separator.stream((second.copy() for _ in range(seconds)), 11_025):
                pass
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100) < 1.2 * peak(10)


def test_a_model_of_the_instrumental_gives_vocals():
    model = tiny("mdx23c", signature(RATE, stems=["accompaniment"]), chunking="msst").eval()
    save_model(model, Path("model"))
    soundfile.write("song.wav", (song := song_of(3000)).T, RATE, subtype="FLOAT")
    accompaniment = whole_song(model, song)[0]
    stems = package.load("model", backend="eager").separate(song, RATE)
    assert agreement(stems["accompaniment"], accompaniment) > 90
    assert agreement(stems["vocals"], song - accompaniment) > 90
    assert StemSelection.of(model.signature, "vocals").pick(song, stems)["vocals"] is stems["vocals"]

    def files(*flags):
        done = svs("separate", "song.wav", "--model", "model", "--backend", "eager", *flags, "--json").json
        return {stem: read_audio(Path(path))[0] for stem, path in done["songs"]["song.wav"].items()}

    written = files()
    assert list(written) == ["vocals", "accompaniment"]
    assert np.array_equal(written["vocals"], stems["vocals"])
    assert agreement(files("--two-stems", "vocals")["no_vocals"], accompaniment) > 90
    # The flag counts even at the setting's default.
    assert agreement(files("--overlap", "0.25")["accompaniment"], accompaniment) < 60


def test_a_model_of_the_instrumental_is_scored_on_its_vocals(corpus):
    audio = signature(corpus.songs()[0].sample_rate, stems=["accompaniment"])
    save_model(model := tiny("mdx23c", audio, chunking="msst", seconds=0.5), Path("model"))
    flags = ["--engine", "fast", "--backend", "eager", "--set", "evaluate.examples=0"]
    scored = svs("evaluate", "--data", corpus.version, "--model", "model", "--out", "out", *flags, "--json")
    assert list(scored.json["scores"]) == ["vocals", "accompaniment"]
    # The gate scores in this way.
    errors = score_song(separator_of(model, backend="eager"), corpus, corpus.songs()[0]).mse
    assert errors["vocals"] == pytest.approx(errors["accompaniment"], rel=1e-3)


def test_a_released_kind_of_accompaniment_model_still_writes_rest():
    separator = separator_of(Gains({"accompaniment": 0.5}))
    assert separator.default_selection.names == ("accompaniment", "rest")
    assert separator.stems == ("vocals", "accompaniment")

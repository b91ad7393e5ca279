"""Ensembles and chains, on models whose output is known."""

import tracemalloc

import numpy as np
import pytest
import torch

from svs.errors import UserError
from svs.models.base import Chunking
from svs.models.ensembles.build import average, with_flips
from svs.models.ensembles.chain import chain
from tests.separation.fake_models import Gains, separator_of, small_model

FOUR = {"vocals": 0.4, "drums": 0.1, "bass": 0.2, "other": 0.3}


class Known(Gains):
    """Its gains are weights, so that two such models have different digests."""

    def __init__(self, gains, chunking=None, **options):
        super().__init__(gains, **options)
        self.register_buffer("stored", torch.tensor(self.gains))
        self._chunking = chunking

    @property
    def chunking(self):
        return self._chunking


STANDARDIZED = Chunking(step=2000, fade=400, standardize=True)


@pytest.fixture(autouse=True)
def _short_pieces(monkeypatch):
    monkeypatch.setattr("svs.separation.streaming.PIECE_SAMPLES", 6000)


def noise(*shape):
    return np.random.default_rng(0).normal(0, 0.1, shape).astype(np.float32)


def separate(model, audio, rate=8000):
    return separator_of(model, backend="eager", batch_size=16).separate(audio, rate)


def gains_of(model):
    audio = noise(5000)
    return {
        stem: round(float(found @ audio / (audio @ audio)), 4)
        for stem, found in separate(model, audio).items()
    }


@pytest.mark.parametrize("samples", [1, 3000, 20_077])
def test_each_member_separates_as_it_would_alone(samples):
    members = [
        small_model(channels=2),
        Known({"vocals": 0.5}, STANDARDIZED, extra=lambda chunk: chunk.square().flip(-1), rate=11_025),
        Known({"accompaniment": 0.2}, rate=16_000),
    ]
    audio = noise(2, samples)
    expected = sum(w * separate(m, audio)["vocals"] for w, m in zip([0.5, 0.25, 0.25], members, strict=True))
    stems = separate(average(members, [2, 1, 1]), audio)
    assert stems["vocals"] == pytest.approx(expected, abs=1e-5)
    assert stems["vocals"] + stems["accompaniment"] == pytest.approx(audio, abs=1e-5)


@pytest.mark.parametrize("low", [{"vocals": 0.2}, {"accompaniment": 0.8}])
def test_a_band_is_averaged_over_the_members_that_hear_it(low):
    members = [
        Known(low, rate=8000),
        Known({"vocals": 0.5}, rate=16_000),
        Known({"vocals": 0.8}, rate=32_000),
    ]
    time = np.arange(48_000) / 48_000
    tones = {pitch: np.sin(2 * np.pi * pitch * time) for pitch in (1000, 3900, 6000, 7900, 12_000)}
    vocals = separate(average(members), sum(tones.values()), 48_000)["vocals"]
    found = [2 * np.mean(vocals * tone) for tone in tones.values()]
    assert found == pytest.approx([0.5, 0.65, 0.65, 0.8, 0.8], abs=0.002)


def test_members_that_agree_leave_no_dip_where_one_stops_hearing():
    click = np.zeros(16_000, np.float32)
    click[8000] = 1
    members = [Known({"vocals": 0.5}, rate=8000), Known({"vocals": 0.5}, rate=16_000)]
    spectrum = np.abs(np.fft.rfft(separate(average(members), click, 16_000)["vocals"]))
    assert spectrum == pytest.approx(0.5, abs=0.005)


def test_a_stem_of_an_inner_ensemble_keeps_its_own_rate():
    inner = average([Known({"drums": 0.2}, rate=8000), Known({"vocals": 0.1}, rate=16_000)])
    treble = np.sin(2 * np.pi * 6000 * np.arange(16_000) / 16_000)
    drums = separate(average([inner, Known({"drums": 0.4}, rate=16_000)]), treble, 16_000)["drums"]
    assert 2 * np.mean(drums * treble) == pytest.approx(0.4, abs=0.002)


def test_each_stem_is_averaged_over_the_members_that_give_it():
    found = gains_of(average([Known(FOUR, complete=True), Known({"vocals": 0.6})]))
    assert found == {"vocals": 0.5, "drums": 0.1, "bass": 0.2, "other": 0.2, "accompaniment": 0.5}


def test_an_other_that_holds_another_members_stem_does_not_count():
    five = Known(FOUR | {"guitar": 0.25, "other": 0.05}, complete=True)
    assert average([Known(FOUR, complete=True), five]).config.weights["other"] == [0, 1]
    assert "other" not in average([Known(FOUR, complete=True), Known({"guitar": 0.25})]).signature.stems


def test_another_tools_models_keep_their_own_estimates_of_the_last_stem():
    chunking = Chunking(2000, 400, standardize=False)
    members = [Known({"vocals": gain, "accompaniment": 0.2}, chunking, complete=True) for gain in (0.3, 0.5)]
    assert gains_of(average(members)) == {"vocals": 0.4, "accompaniment": 0.2}


@pytest.mark.parametrize("channels", [2, 6])
def test_flips_make_a_model_indifferent_to_sides_and_sign(channels):
    model = Known({"vocals": 0.5}, channels=2, extra=lambda chunk: chunk[:, :1].relu())
    audio = noise(channels, 3000)
    order = [1, 0, 2, 3, 5, 4][:channels]

    def asymmetry(model):
        return np.abs(
            separate(model, audio)["vocals"] + separate(model, -audio[order])["vocals"][order]
        ).max()

    assert asymmetry(with_flips(model)) < 1e-6 < 1e-3 < asymmetry(model)


def test_flips_cancel_a_hum_and_run_a_mono_model_twice():
    model = Known({"vocals": 0.5}, extra=torch.ones_like)
    audio = noise(2, 3000)
    assert separate(with_flips(model), audio)["vocals"] == pytest.approx(0.5 * audio, abs=1e-6)
    assert model.chunks_seen == 4


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"vocals": 0.4}, {"lead_vocals": 0.75}, {"lead_vocals": 0.3, "backing_vocals": 0.1}),
        ({"accompaniment": 0.6}, {"backing_vocals": 0.25}, {"lead_vocals": 0.3, "backing_vocals": 0.1}),
        (
            FOUR,
            {"lead_vocals": 0.75, "backing_vocals": 0.9},
            {"backing_vocals": 0.1, "drums": 0.1, "other": 0.3},
        ),
        ({"vocals": 0.4}, {"vocals": 0.5}, {"vocals": 0.2, "accompaniment": 0.8}),
        (FOUR, {"vocals": 0.5}, {"vocals": 0.2, "bass": 0.2, "other": 0.5}),
        ({"vocals": 0.5}, FOUR, {"vocals": 0.5, "drums": 0.05, "bass": 0.1, "other": 0.35}),
        (FOUR, {"guitar": 0.5}, {"guitar": 0.15, "other": 0.15, "vocals": 0.4}),
    ],
)
def test_a_chain_divides_one_stem_and_still_adds_up_to_the_song(first, second, expected):
    made = chain(*(Known(gains, complete=gains is FOUR) for gains in (first, second)))
    assert expected.items() <= gains_of(made).items()
    audio = noise(2, 5000)
    written = separator_of(made).default_selection.pick(audio, separate(made, audio))
    assert sum(written.values()) == pytest.approx(audio, abs=1e-6)


def test_the_second_of_a_chain_hears_exactly_the_firsts_stem():
    first = small_model(channels=2)
    second = Known({"lead_vocals": 0.5}, STANDARDIZED, extra=lambda chunk: chunk.square(), rate=11_025)
    audio = noise(2, 20_077)
    expected = separate(second, separate(first, audio)["vocals"])["lead_vocals"]
    assert separate(chain(first, second), audio)["lead_vocals"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("chunking", [None, STANDARDIZED])
def test_memory_does_not_grow_with_the_song(chunking, monkeypatch):
    for module in ("streaming", "branches"):
        monkeypatch.setattr(f"svs.separation.{module}.SPOOL_BYTES", 1024)
    vocals = average([Known({"vocals": 0.5}, rate=4000), with_flips(Known({"vocals": 0.3}, chunking))])
    separator = separator_of(
        chain(vocals, Known({"lead_vocals": 0.5}, chunking)), backend="eager", batch_size=1
    )
    block = noise(1, 6000)

    def peak(blocks):
        tracemalloc.start()
        length = sum(mixture.shape[-1] for mixture, _ in separator.stream([block] * blocks, 8000))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert length == blocks * block.size
        return most

    assert peak(60) - peak(20) < 10 * block.nbytes


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda vocals, lead: average([vocals]), "two models or more"),
        (lambda vocals, lead: average([vocals, Known({"vocals": 0.5})]), "are the same"),
        (lambda vocals, lead: average([vocals, lead]), "svs models chain"),
        (lambda vocals, lead: average([vocals, Known(FOUR)], [1]), "give 2 numbers"),
        (lambda vocals, lead: average([vocals, Known(FOUR)], [1, float("nan")]), "give 2 numbers"),
        (lambda vocals, lead: average([vocals, Known(FOUR)], [0, 1]), "count in no stem"),
        (lambda vocals, lead: average([vocals, Known(FOUR)], [1, 0]), "gives drums has the weight 0"),
        (lambda vocals, lead: chain(lead, vocals), "--stem lead_vocals"),
        (lambda vocals, lead: chain(vocals, lead, "vocal"), "no stem 'vocal'"),
        (lambda vocals, lead: chain(vocals, lead, "accompaniment"), "no part of the first's accompaniment"),
    ],
)
def test_what_cannot_be_combined_is_refused(build, message):
    with pytest.raises(UserError, match=message):
        build(Known({"vocals": 0.5}), Known({"lead_vocals": 0.5}))

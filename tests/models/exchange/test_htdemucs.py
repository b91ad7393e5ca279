"""HT Demucs in Demucs's own files, against Demucs's own inference. The weights are random."""

import copyreg
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch

import svs as package
from svs.models.folder import load_model, model_digest, save_model
from svs.separation.separator import Separator
from tests.commands import svs
from tests.models.exchange.makers import (
    RATE,
    RELEASED_DEMUCS,
    SOURCES,
    demucs_network,
    demucs_package,
    demucs_stems,
    song,
    worst_agreement,
    write_demucs,
)
from tests.models.networks import signature, skeleton
from tests.separation.fake_models import small_model

CHUNK = 2001
STEP = 1500


def imported(path, *options):
    svs("models", "import", path, "--out", "model", *options)
    return load_model(Path("model"))


def refusal(path):
    message = svs("models", "import", path, "--out", "model", status=2).err
    assert not Path("model").exists()
    return message


@pytest.fixture
def model():
    return imported(write_demucs(demucs_network(), "repo/955717e8.th"))


def test_it_agrees_with_demucs_wherever_the_song_ends(model):
    separator = package.load("model")
    for samples in (700, STEP + 1, CHUNK, 2 * STEP, 2 * STEP + 1, 5 * STEP + 400):
        audio = song(samples)
        expected = demucs_stems("955717e8", "repo", audio)
        assert worst_agreement(separator.separate(audio, RATE), expected) > 80, samples
    assert (model.signature.stems, model.signature.complete) == (SOURCES, True)
    assert model.provenance.origin.startswith("imported as htdemucs from 955717e8.th (SHA-256 ")


@pytest.mark.parametrize("overlap", [0, 0.7])
def test_it_agrees_at_another_overlap_on_a_song_that_comes_in_blocks(model, overlap):
    audio = song(7777)
    blocks = np.array_split(audio, 9, axis=1)
    pieces = [stems for _, stems in Separator(model, overlap=overlap, device="cpu").stream(blocks, RATE)]
    found = {name: np.concatenate([piece[name] for piece in pieces], axis=1) for name in SOURCES}
    assert worst_agreement(found, demucs_stems("955717e8", "repo", audio, overlap=overlap)) > 80


def test_a_mono_model_of_two_sources_whose_branches_meet():
    network = demucs_network(sources=["vocals", "other"], audio_channels=1, nfft=64, segment=0.3)
    imported(write_demucs(network, "repo/two.th"))
    audio = song(5000, channels=1)
    expected = demucs_stems("two", "repo", audio)
    expected["accompaniment"] = expected.pop("other")
    assert worst_agreement(package.load("model").separate(audio, RATE), expected) > 80


def test_silence_stays_silent(model):
    stems = package.load("model").separate(np.zeros((2, 3000)), RATE)
    assert max(np.abs(stem).max() for stem in stems.values()) < 1e-9


def test_every_layout_gives_the_same_model(model, monkeypatch):
    from demucs.hf import load_safetensors_model

    safetensors = write_demucs(demucs_network(), "hub/955717e8.safetensors")
    assert load_safetensors_model(safetensors).segment == Fraction(CHUNK, RATE)
    Path("hub/htdemucs.yaml").write_text("models: ['955717e8']")
    # The released files are from a Python that pickled a fraction as text.
    monkeypatch.setitem(copyreg.dispatch_table, Fraction, lambda value: (Fraction, (str(value),)))
    older = write_demucs(demucs_network(), "old/955717e8-8726e21a.th")
    assert b"2001/8000" in older.read_bytes()
    Path("old/htdemucs.yaml").write_text("models: ['955717e8']")
    for path in (safetensors, older, "hub/htdemucs.yaml", "old/htdemucs.yaml"):
        assert model_digest(imported(path)) == model_digest(model), path


@pytest.mark.parametrize(
    "more",
    ["", "weights: [[1, 0, 0, 3], [0, 1, 1, 1]]\nsegment: 0.2", "weights: [[0, 0, 0, 0], [1, 1, 1, 2]]"],
    ids=["plain", "weighted", "one counts"],
)
def test_a_bag_of_several_models_agrees_with_demucs(more):
    for seed, name in enumerate(("first", "second")):
        write_demucs(demucs_network(seed, t_layers=1), f"repo/{name}.th")
    Path("repo/bag.yaml").write_text(f"models: [first, second]\n{more}")
    imported("repo/bag.yaml")
    audio = song(2 * STEP + 400)
    found = package.load("model").separate(audio, RATE)
    assert worst_agreement(found, demucs_stems("bag", "repo", audio)) > 80


def test_a_bag_whose_parts_do_not_fit_is_refused():
    write_demucs(demucs_network(t_layers=0), "four.th")
    write_demucs(demucs_network(t_layers=0, sources=["vocals", "other"]), "two.th")
    for text, cause in [
        ("models: [four, two]", "differ in their stems"),
        ("models: [two]\nweights: [[1, 1, 1]]", "a number for each of vocals, accompaniment"),
        ("models: [two]\nweights: [[1, 0]]", "each stem a weight above 0"),
    ]:
        Path("bag.yaml").write_text(text)
        assert cause in refusal("bag.yaml")


def test_the_preset_is_the_released_network():
    with torch.device("meta"):
        network = demucs_network(**RELEASED_DEMUCS)

    ours = skeleton("htdemucs", signature(stems=SOURCES))
    assert ours.count_parameters() == sum(weight.numel() for weight in network.parameters()) == 41_984_456
    assert ours.chunk_samples == int(Fraction(39, 5) * 44_100)


def test_demucs_loads_an_exported_model(model):
    svs("models", "export", "model", "--out", "repo/tuned.th")
    audio = song(4000)
    assert (
        worst_agreement(package.load("model").separate(audio, RATE), demucs_stems("tuned", "repo", audio))
        > 80
    )
    assert model_digest(imported("repo/tuned.th")) == model_digest(model)

    save_model(small_model(), Path("unet"))
    assert "Demucs has no unet network" in svs("models", "export", "unet", "--out", "x.th", status=2).err


class WritesAFile:
    def __reduce__(self):
        return open, ("ran", "w")


def test_nothing_that_a_file_names_is_run():
    contents = demucs_package(demucs_network())
    torch.save(contents | {"training_args": WritesAFile()}, "model.th")
    imported("model.th")
    torch.save(contents | {"klass": WritesAFile()}, "model.th")
    assert "only HT Demucs" in svs("models", "import", "model.th", "--out", "other", status=2).err
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"t_emb": "cape"}, "t_emb='cape', a variant that svs lacks"),
        ({"use_train_segment": False}, "use_train_segment=False"),
        ({"multi_freqs": [0.5]}, "multi_freqs=[0.5]"),
        ({"channels": 16}, "do not fit its network"),
        ({"t_layers": 10**9}, "t_layers: "),
        ({"nfft": 100}, "takes an n_fft of 64 or more"),
        ({"samplerate": 10}, "samplerate: "),
        ({"segment": 0}, "segment: "),
        ({"segment": "long"}, "segment: "),
        ({"sources": ["a/b", "a b", "c", "d"]}, "need names that differ"),
    ],
)
def test_arguments_that_svs_cannot_follow_are_refused(changes, cause):
    contents = demucs_package(demucs_network())
    torch.save(contents | {"kwargs": contents["kwargs"] | changes}, "model.th")
    assert cause in refusal("model.th")


def test_other_files_of_demucs_are_refused():
    contents = demucs_package(demucs_network())
    from demucs.hdemucs import HDemucs

    nan = {key: tensor * torch.nan for key, tensor in contents["state"].items()}
    for stored, cause in [
        (contents | {"klass": HDemucs}, "'demucs.hdemucs.HDemucs', and of Demucs's networks svs has only HT"),
        (contents | {"state": {"__quantized": True}}, "quantised"),
        (contents | {"state": nan}, "NaN"),
        (contents | {"kwargs": [1]}, "arguments in model.th are damaged"),
        ({"state": contents["state"], "history": []}, "tools/export.py"),
    ]:
        torch.save(stored, "model.th")
        assert cause in refusal("model.th")
    Path("model.th").write_bytes(Path("model.th").read_bytes()[:5000])
    assert "is damaged" in refusal("model.th")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("models: [absent]", "Put its .th or .safetensors file beside it"),
        ("models: ['../elsewhere']", "cannot be used. models"),
        ("models: []", "cannot be used. models"),
        ("audio: {chunk_size: 1}", "give the checkpoint, and this as --config"),
    ],
)
def test_a_bad_bag_is_refused(text, cause):
    Path("bag.yaml").write_text(text)
    assert cause in refusal("bag.yaml")

"""Open-Unmix in its makers' own files, against their own inference. The weights are random."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import svs as package
from svs.models.factory import build_model
from svs.models.folder import describe, load_model
from svs.separation.separator import Separator
from tests.commands import svs
from tests.models.exchange.makers import (
    RATE,
    SOURCES,
    open_unmix_stems,
    openunmix,
    song,
    worst_agreement,
    write_open_unmix,
)
from tests.models.networks import decibels, signature, skeleton


def imported(path):
    svs("models", "import", path, "--out", "model")
    return load_model(Path("model"))


def refusal(path):
    message = svs("models", "import", path, "--out", "model", status=2).err
    assert not Path("model").exists()
    return message


def with_settings(model, **changes):
    changed = build_model(describe(model).architecture | changes, model.signature)
    changed.load_state_dict(model.state_dict())
    return changed.eval()


def test_it_agrees_with_open_unmix_on_a_song_of_several_chunks():
    model = imported(write_open_unmix("umx", n_fft=256, hop=128))
    audio = song(3 * model.chunk_samples + 1)  # it comes in two pieces, and the filter has four windows
    expected = open_unmix_stems("umx", SOURCES, audio)
    assert worst_agreement(package.load("model").separate(audio, RATE), expected) > 80
    assert (set(model.signature.stems), model.signature.complete) == (set(SOURCES), True)


@pytest.mark.parametrize(
    ("targets", "channels", "residual"),
    [(["vocals"], 2, True), (["vocals", "other"], 2, True), (["speech", "noise"], 1, False)],
)
def test_the_filter_has_a_residual_when_the_targets_are_not_the_whole_song(targets, channels, residual):
    folder = write_open_unmix("umx", targets, channels=channels)
    imported(folder if len(targets) > 1 else folder / "vocals.pth")
    audio = song(3000, channels)
    expected = open_unmix_stems("umx", targets, audio, residual=residual)
    assert worst_agreement(package.load("model").separate(audio, RATE), expected) > 80


def test_what_is_trained_and_exported_is_their_separator_without_its_filter():
    model = imported(write_open_unmix("umx", ["vocals"]))
    audio = song(3001)
    expected = open_unmix_stems("umx", ["vocals"], audio, niter=0)["vocals"]
    with torch.no_grad():
        assert decibels(model(torch.from_numpy(audio)[None])[0, 0], expected) > 80


def test_a_song_past_the_limit_is_separated_in_parts():
    model = with_settings(imported(write_open_unmix("umx", ["vocals"])), song_seconds=0.25)
    audio = song(5000)
    found = Separator(model, device="cpu").separate(audio, RATE)["vocals"]
    first = open_unmix_stems("umx", ["vocals"], audio[:, :2000].copy(), residual=True)["vocals"]
    last = open_unmix_stems("umx", ["vocals"], audio[:, 3000:].copy(), residual=True)["vocals"]
    assert decibels(torch.from_numpy(found[:, :1500]), first[:, :1500]) > 80
    assert decibels(torch.from_numpy(found[:, 3500:]), last[:, 500:]) > 80


def test_silence_stays_silent_at_any_length():
    imported(write_open_unmix("umx", ["vocals"]))
    for samples in (1, 3000):
        vocals = package.load("model").separate(np.zeros((2, samples)), RATE)["vocals"]
        assert vocals.shape == (2, samples)
        assert np.abs(vocals).max() < 1e-9


def test_a_released_file_needs_no_json():
    write_open_unmix("umx", ["vocals"], n_fft=4096, bins=1487)
    old = {"sample_rate": torch.tensor(44_100), "stft.window": torch.ones(4096)}
    old["transform.0.window"] = old["stft.window"]
    for name, more in {"vocals-b62c91ce.pth": old, "vocals-bccbd9aa.pth": {}}.items():
        torch.save(torch.load("umx/vocals.pth") | more, name, _use_new_zipfile_serialization=not more)
        model = imported(name)
        assert (model.signature.sample_rate, model.signature.stems) == (44_100, ["vocals"])
        assert model.config == skeleton("open-unmix", width=8).config


@pytest.mark.parametrize(("preset", "width"), [("open-unmix", 512), ("open-unmix-large", 1024)])
def test_a_preset_has_the_size_of_the_released_networks_that_the_manual_gives(preset, width):
    with torch.device("meta"):
        network = openunmix().model.OpenUnmix(2049, 2, width, max_bin=1487)
    count = skeleton(preset, signature(stems=SOURCES)).count_parameters()
    assert count == len(SOURCES) * sum(weight.numel() for weight in network.parameters())
    assert (
        f"| {count:,} |"
        in (Path(__file__).parents[3] / "docs/reference/demucs-and-open-unmix.md").read_text()
    )


def test_files_that_are_not_one_model_are_refused():
    folder = write_open_unmix("umx", ["vocals"])
    weights = torch.load(folder / "vocals.pth")
    wider = torch.load(write_open_unmix("wider", ["drums"], width=16) / "drums.pth")
    for name, stored, cause in [
        ("vocals-b62c91ce.pth", weights, "two files for one stem"),
        ("drums.pth", wider, "differ in their size"),
        ("resnet.pth", {"fc.weight": torch.ones(2)}, "is not of Open-Unmix"),
        ("drums.pth", weights | {"gate.weight": torch.ones(2)}, "the checkpoint has gate.weight"),
        ("drums.pth", weights | {"input_scale": torch.full([20], torch.nan)}, "NaN"),
    ]:
        torch.save(stored, folder / name)
        assert cause in refusal(folder)
        (folder / name).unlink()
    (folder / "vocals.pth").unlink()
    assert "a folder with no .pth file" in refusal(folder)


def test_the_audios_format_is_never_guessed():
    folder = write_open_unmix("umx", ["vocals"])
    for text, cause in [
        (json.dumps({"sample_rate": RATE, "nfft": 128}), "has another nfft"),
        (json.dumps({"sample_rate": RATE, "nhop": 64}), "must overlap by half"),
        (json.dumps({"sample_rate": "fast"}), "separator.json cannot be used. sample_rate"),
        ("{", "separator.json is damaged"),
    ]:
        (folder / "separator.json").write_text(text)
        assert cause in refusal(folder)
    (folder / "separator.json").unlink()
    assert "Put its separator.json beside it" in refusal(folder)

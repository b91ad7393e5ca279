import json
from pathlib import Path

import pytest
import torch

from svs.models.folder import load_model, model_digest, save_model
from svs.registry.gate.comparison import Gate
from svs.registry.versions import get_version
from svs.steps import quantize
from svs.steps.register import register
from svs.steps.train import train
from tests.commands import svs
from tests.models.networks import decibels
from tests.models.networks import tiny as tiny_model
from tests.separation.fake_models import separator_of
from tests.tiny import tiny

SETTINGS = ["model.width=8", "model.layers=2"]


def vocals(model, corpus, backend):
    separator = separator_of(model, backend=backend)
    stems = separator.separate(corpus.mixture(corpus.songs("test")[0]), 8000)
    return separator.backend.name, torch.from_numpy(stems["vocals"])


def test_every_back_end_and_the_gate_run_an_int8_model_rounded(workspace, corpus):
    train(workspace, settings := tiny(*SETTINGS), corpus.version, Path("model"))
    assert svs("models", "quantize", "model", "--out", "int8", "--json").json["loss_db"] <= 0.1
    plain, rounded = load_model(Path("model")), load_model(Path("int8"))
    assert [json.loads(Path(name, "model.json").read_text())["format"] for name in ("model", "int8")] == [
        1,
        2,
    ]
    assert model_digest(plain) != model_digest(rounded)

    exact, (_, expected) = vocals(plain, corpus, "eager")[1], vocals(rounded, corpus, "eager")
    assert 25 < (rounding := decibels(expected, exact)) < 70
    for backend, name in {"auto": "openvino", "torch": "torch"}.items():
        used, found = vocals(rounded, corpus, backend)
        assert used == name
        assert decibels(found, expected) > rounding

    version = register(workspace, settings, Path("int8")).version
    assert get_version(workspace, "svs", version).lineage.label.endswith("int8")
    gate = Gate(workspace, settings.gate, settings.separate, "cpu", "svs", version, corpus)
    assert torch.equal(vocals(gate._open(version).separator.model, corpus, "eager")[1], expected)


def test_a_run_asks_for_int8_and_a_fine_tuning_starts_from_the_fp32_weights(workspace, corpus):
    train(workspace, tiny(*SETTINGS, "quantize=int8"), corpus.version, Path("int8"))
    assert load_model(Path("int8")).int8_ranges
    train(workspace, tiny("train.init=int8", "train.steps=2"), corpus.version, Path("tuned"))
    assert not load_model(Path("tuned")).int8_ranges


def test_too_great_a_loss_is_refused_and_costs_no_training(workspace, corpus, monkeypatch, caplog):
    monkeypatch.setattr(quantize, "MAX_LOSS_DB", -10)
    train(workspace, tiny("quantize=int8"), corpus.version, Path("model"))
    assert "is not an int8 one" in caplog.text
    assert not load_model(Path("model")).int8_ranges
    assert "Even with half" in svs("models", "quantize", "model", "--out", "int8", status=2).err
    assert not Path("int8").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "model"], "would replace"),
        (["--out", "x"], "--data"),
        (["--out", "x", "--data", "stems"], "has none"),
    ],
)
def test_what_cannot_be_quantized_is_refused(corpus, arguments, message):
    save_model(tiny_model("bs-roformer"), Path("model"))
    assert message in svs("models", "quantize", "model", *arguments, status=2).err

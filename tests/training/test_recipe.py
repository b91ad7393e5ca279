from pathlib import Path

import pytest
import torch

from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.steps.configure import configure
from svs.testing import check_loss
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.losses import LOSSES, levelled_si_sdr, negative_si_sdr
from svs.training.recipe import Recipe
from tests.models.networks import noise, record_io
from tests.tiny import tiny

MONO = Signature(sample_rate=8000, channels=1, stems=["vocals"])


def loss_of(setting):
    return Recipe.of(tiny(f"train.loss={setting}").train).loss


@pytest.mark.parametrize("name", LOSSES.builtins)
def test_every_loss_keeps_the_contract(name):
    check_loss(LOSSES.load(name))


@pytest.mark.parametrize("name", LOSSES.builtins)
@pytest.mark.parametrize("level", [0, 1])
def test_a_silent_target_gives_finite_gradients(name, level):
    model = build_model(tiny().model, MONO)
    loss_of(name)(model, level * torch.randn(2, 1, 999), torch.zeros(2, 1, 1, 999)).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_a_weighted_sum_has_its_terms_gradients_and_only_native_takes_another_forward_pass():
    model = build_model(tiny().model, MONO)
    batch = (noise(2, 1, 999), noise(2, 1, 1, 999, seed=1))
    weights = {"waveform-l1": 2, "multi-resolution-stft": 0.1, "native": 0.5}
    expected = sum(weight * loss_of(name)(model, *batch) for name, weight in weights.items())

    passes = record_io(model.network)
    found = loss_of(weights | {"si-sdr": 0})(model, *batch)
    assert len(passes) == 2
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(loss, list(model.parameters())) for loss in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize(
    ("in_file", "assignment", "expected"),
    [
        ("{si-sdr: 1, native: 2}", "train.loss={Waveform_L1: 3}", {"waveform-l1": 3}),
        ("{si-sdr: 1, native: 2}", "train.loss=native", "native"),
        ("{si-sdr: 1, native: 2}", "train.loss.native=0.5", {"si-sdr": 1, "native": 0.5}),
        ("waveform-l1", "train.loss.si-sdr=0.1", {"waveform-l1": 1, "si-sdr": 0.1}),
    ],
)
def test_a_layer_replaces_the_sum_or_sets_one_term_and_fine_tuning_follows(in_file, assignment, expected):
    Path("params.yaml").write_text(f"train: {{loss: {in_file}}}")
    settings = configure(assignments=[assignment, "train.init=champion"]).settings
    assert settings.train.loss == with_fine_tuning_recipe(settings).train.loss == expected


def test_fine_tuning_takes_the_sum_that_the_model_was_trained_with():
    start = build_model(tiny().model, MONO)
    trained = tiny("train.loss={si-sdr: 1, native: 2}").model_dump()
    start.provenance = start.provenance.model_copy(update={"settings": trained})
    assert with_fine_tuning_recipe(tiny("train.init=start"), start).train.loss == {"si-sdr": 1, "native": 2}


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("train.loss={waveform-l2: 1}", "train.loss: there is no 'waveform-l2'. Did you mean 'waveform-l1'"),
        ("train.loss={si-sdr: -1}", "train.loss: the weight of si-sdr should be from 0"),
        ("train.loss={si-sdr: .nan}", "train.loss: the weight of si-sdr"),
        ("train.loss={si-sdr: true}", "train.loss: the weight of si-sdr"),
        ("train.loss={si-sdr: 0}", "train.loss: there is nothing to minimise"),
        ("train.loss={}", "train.loss: there is nothing to minimise"),
        ("fine_tune.loss=[si-sdr, native]", "fine_tune.loss: should be a name, or names with weights"),
        ("search.space={train: {loss: [si-sdr, sisdr]}}", "search.space.train.loss: there is no 'sisdr'"),
        ("search.space={train: {loss: {sisdr: [0, 1]}}}", "search.space.train.loss.sisdr: there is no"),
    ],
)
def test_a_wrong_sum_is_refused_at_its_path(assignment, message):
    with pytest.raises(UserError) as refusal:
        configure(assignments=[assignment], searching=True)
    assert str(refusal.value).startswith(message)


def test_si_sdr_ignores_scale():
    target, error = torch.eye(2).view(2, 1, 1, 1, 2)
    assert negative_si_sdr(5 * (target + 0.1 * error), target) == pytest.approx(-20, abs=1e-3)


def test_the_si_sdr_loss_still_prefers_the_right_volume_and_polarity():
    target, error = torch.eye(2).view(2, 1, 1, 1, 2)
    right, loud, inverted = (levelled_si_sdr(g * (target + error / 9), target) for g in (1, 3, -1))
    assert right + 1 < min(loud, inverted)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("constant", [0.1, 1, 1, 1]),
        ("cosine", [0.1, 1, 0.6545, 0]),
        ("linear", [0.1, 1, 0.6, 0]),
        ("step", [0.1, 1, 0.5, 0.0625]),
        ("plateau", [0.1, 0.25, 0.25, 0.25]),
    ],
)
def test_schedules_follow_a_warm_up(schedule, expected):
    recipe = Recipe.of(tiny(f"train.schedule={schedule}", "train.learning_rate=1", "train.warmup=0.5").train)
    rates = [recipe.learning_rate(spent, plateaus=2) for spent in (0, 0.5, 0.7, 1)]
    assert rates == pytest.approx(expected, abs=1e-4)

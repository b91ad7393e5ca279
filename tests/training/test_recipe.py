import pytest
import torch

from svs.models.base import Signature
from svs.models.factory import build_model
from svs.training.losses import LOSSES, negative_si_sdr
from svs.training.recipe import Recipe
from tests.tiny import tiny


@pytest.mark.parametrize("name", [name for name in LOSSES if name != "native"])
def test_a_loss_falls_as_the_estimate_nears_the_target(name):
    targets, noise = torch.randn(2, 2, 1, 2, 4000, generator=torch.Generator().manual_seed(0))
    far, near, exact = (LOSSES[name](lambda x: x, targets + size * noise, targets) for size in (1, 0.1, 0))
    assert far > near > exact


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("level", [0, 1])
def test_a_silent_target_gives_finite_gradients(name, level):
    model = build_model(tiny().model, Signature(sample_rate=8000, channels=1, stems=["vocals"]))
    LOSSES[name](model, level * torch.randn(2, 1, 999), torch.zeros(2, 1, 1, 999)).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_si_sdr_ignores_scale():
    target, error = torch.eye(2).view(2, 1, 1, 1, 2)
    assert negative_si_sdr(5 * (target + 0.1 * error), target) == pytest.approx(-20, abs=1e-3)


def test_the_si_sdr_loss_still_prefers_the_right_volume_and_polarity():
    target, error = torch.eye(2).view(2, 1, 1, 1, 2)
    right, loud, inverted = (
        LOSSES["si-sdr"](lambda x: x, g * (target + error / 9), target) for g in (1, 3, -1)
    )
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

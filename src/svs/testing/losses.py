"""The contract of a loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from svs.models.base import Signature
from svs.settings import StrictModel
from svs.testing.models import noise
from svs.testing.registration import NO_VALUES, expect
from svs.training.losses import Loss
from svs.training.step_cost import fake_tensors

FORMATS = [
    Signature(sample_rate=16_000, channels=1, stems=["vocals"]),
    Signature(sample_rate=44_100, channels=2, stems=["vocals", "drums", "bass"]),
]
SAMPLES = 7937


def check_loss(loss_type: type[Loss[Any]], config: StrictModel) -> None:
    for signature in FORMATS:
        _check_values(loss_type(config), signature)
    try:
        with fake_tensors():
            signature = FORMATS[0]
            targets = torch.empty(1, 1, signature.channels, SAMPLES)
            estimates = torch.empty_like(targets, requires_grad=True)
            loss_type(config)(estimates, targets, targets[:, 0], signature).backward()
    except RuntimeError as error:
        raise AssertionError(NO_VALUES) from error


def _check_values(loss: Loss[Any], signature: Signature) -> None:
    shape = (2, len(signature.stems), signature.channels, SAMPLES)
    targets = noise(*shape)
    errors = noise(*shape, seed=1)
    rest = noise(2, signature.channels, SAMPLES, seed=2)

    def of(estimates: Tensor, targets: Tensor) -> Tensor:
        return loss(estimates, targets, targets.sum(1) + rest * targets.any(), signature)

    far = _finite_loss(of, targets + errors, targets, "for a poor estimate")
    near = _finite_loss(of, targets + errors / 10, targets, "for a good estimate")
    expect(near < far, f"The loss should fall as the estimate improves, but went from {far:g} to {near:g}.")
    _finite_loss(of, targets, targets, "for an exact estimate")
    _finite_loss(of, errors, 0 * targets, "for a silent target")
    _finite_loss(of, 0 * errors, targets, "for a silent estimate")
    _finite_loss(of, 0 * errors, 0 * targets, "when all is silent")


def _finite_loss(
    loss: Callable[[Tensor, Tensor], Tensor], estimates: Tensor, targets: Tensor, case: str
) -> float:
    estimates = estimates.clone().requires_grad_()
    value = loss(estimates, targets)
    expect(isinstance(value, Tensor) and value.shape == (), "The loss should be a tensor of one number.")
    expect(value.requires_grad, "The loss should have a gradient with respect to the estimates.")
    (gradient,) = torch.autograd.grad(value, estimates)
    expect(
        value.isfinite() and gradient.isfinite().all(), f"The loss and its gradient should be finite {case}."
    )
    return float(value.detach())

"""The contract of a model, whatever its family or its blocks."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from svs.models.base import SeparationModel
from svs.models.families.unet import UNetConfig, build_block
from svs.models.folder import load_model, save_model
from svs.models.recurrent import GRU, LSTM
from svs.settings import validate
from svs.settings.schema import TrainSettings
from svs.testing.registration import NO_VALUES, expect
from svs.training.step_cost import count_chunk
from svs.training.weighted_loss import WeightedLoss

MAX_SAMPLES = 8000  # of a training chunk, to keep the check short


def noise(*shape: int, seed: int = 0) -> Tensor:
    return 0.1 * torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def check_model(model: SeparationModel[Any]) -> None:
    check_shapes(model)
    _check_training(model, bf16=False)
    _check_training(model, bf16=True)
    check_round_trip(model)
    _check_rows_are_independent(model)
    layers = [layer for layer in model.modules() if isinstance(layer, nn.RNNBase)]
    expect(
        all(isinstance(layer, GRU | LSTM) for layer in layers),
        "Recurrent layers should be svs.extend's GRU and LSTM: PyTorch's stop learning in bf16 on a GPU.",
    )
    _check_countable(model)


def check_block_shapes(section: Mapping[str, Any]) -> None:
    config = validate(UNetConfig, {key: value for key, value in section.items() if key != "family"}, "model")
    # A decoder's block halves the channels, and the middle one may see a single frame.
    for channels, width, frames, bins in [(16, 16, 8, 32), (48, 24, 5, 6), (16, 16, 1, 4)]:
        layers = build_block(config.blocks[0], channels, width, bins, config)
        x = noise(2, channels, frames, bins).contiguous(memory_format=torch.channels_last)
        found = tuple(layers(x).shape)
        expected = (2, width, frames, bins)
        expect(
            found == expected, f"With width {width}, {tuple(x.shape)} should give {expected}, not {found}."
        )


@torch.no_grad()
def check_shapes(model: SeparationModel[Any]) -> None:
    channels = model.signature.channels
    model.eval()
    for mixture in (torch.zeros(1, channels, 999), noise(1, channels, 1), noise(2, channels, 4097)):
        estimates = model(mixture)
        given = tuple(mixture.shape)
        expected = (len(mixture), len(model.signature.stems), *given[1:])
        expect(estimates.shape == expected, f"{given} should give {expected}, not {tuple(estimates.shape)}.")
        expect(estimates.dtype == torch.float32, f"The estimates should be float32, not {estimates.dtype}.")
        expect(estimates.isfinite().all(), "The estimates should be finite, also for silence and one sample.")
    expect(estimates.any(), "The estimates of noise should not be silent.")


def _check_training(model: SeparationModel[Any], bf16: bool) -> None:
    """On a batch that has a silent example."""
    signature = model.signature
    mixture = noise(2, signature.channels, min(model.training_samples, MAX_SAMPLES) | 1)
    mixture[1] = 0
    targets = torch.stack([mixture / (index + 2) for index in range(len(signature.stems))], dim=1)
    model.train().zero_grad()
    precision = "Under bf16 autocast" if bf16 else "In float32"
    with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
        expect(model(mixture).dtype == torch.float32, f"{precision}, the estimates should be float32.")
        loss = model.native_loss(mixture, targets)
    expect((loss.shape, loss.dtype) == ((), torch.float32), f"{precision}, the loss should be one float32.")
    loss.backward()
    gradients = {name: weight.grad for name, weight in model.named_parameters() if weight.requires_grad}
    for name, gradient in gradients.items():
        if gradient is None:
            raise AssertionError(f"{name} gets no gradient, which stops a training on several devices.")
        expect(gradient.isfinite().all(), f"{precision}, the gradient of {name} should be finite on silence.")
    expect(any(each is not None and each.any() for each in gradients.values()), "Every gradient is zero.")


@torch.no_grad()
def check_round_trip(model: SeparationModel[Any]) -> None:
    with TemporaryDirectory(prefix="svs-") as folder:
        save_model(model.eval(), Path(folder))
        loaded = load_model(Path(folder))
    mixture = noise(2, model.signature.channels, 4097)
    expect(
        torch.equal(loaded(mixture), model(mixture)),
        "A saved model should separate as before. Keep all state in parameters and buffers, and draw no "
        "random numbers in eval mode.",
    )


@torch.no_grad()
def _check_rows_are_independent(model: SeparationModel[Any]) -> None:
    mixtures = noise(2, model.signature.channels, 3001)
    model.eval()
    alone = torch.cat([model(mixture[None]) for mixture in mixtures])
    expect(
        torch.allclose(model(mixtures), alone, rtol=1e-4, atol=1e-5),
        "In eval mode, an example's estimates should not depend on the others in its batch.",
    )


def _check_countable(model: SeparationModel[Any]) -> None:
    try:
        count_chunk(model, WeightedLoss.of(TrainSettings(loss="native")), mixed_precision=False, on_gpu=False)
    except RuntimeError as error:
        raise AssertionError(NO_VALUES) from error

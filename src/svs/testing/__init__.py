"""The contract tests that svs's own classes pass, for a plug-in's authors to call from their tests.

Each takes a class that is defined at the top level of its module, and the `settings` to make it with. It
raises an `AssertionError` that says what is wrong, or a `UserError` if svs would refuse the class or those
settings. None needs pytest, data or a GPU.
"""

from collections.abc import Mapping
from typing import Any

import torch

from svs.data.augmentations import AUGMENTATIONS, Augmentation
from svs.evaluation.metrics.base import Metric
from svs.evaluation.metrics.chosen import METRICS, choose_metric
from svs.models.base import SeparationModel, Signature
from svs.models.factory import build_model
from svs.models.families import FAMILIES
from svs.models.unet_block import BLOCKS, Block
from svs.settings.schema import EvaluateSettings
from svs.testing import augmentations, losses, metrics, models
from svs.testing.registration import registered
from svs.training.losses import LOSSES, Loss

__all__ = ["check_augmentation", "check_block", "check_family", "check_loss", "check_metric"]


def check_family(
    family: type[SeparationModel[Any]],
    settings: Mapping[str, Any] = {},
    *,
    sample_rate: int = 16_000,
    channels: int = 2,
) -> None:
    """Check a model family, for two stems. `settings` are those of `model`: a small network is quicker."""
    signature = Signature(sample_rate=sample_rate, channels=channels, stems=["vocals", "drums"])
    with registered(FAMILIES, family) as name, torch.random.fork_rng([]):
        torch.manual_seed(0)
        models.check_model(build_model({**settings, "family": name}, signature))


def check_block(block: type[Block[Any]], settings: Mapping[str, Any] = {}) -> None:
    """Check a U-Net block on its own, and then in a small U-Net."""
    signature = Signature(sample_rate=8000, channels=2, stems=["vocals"])
    with registered(BLOCKS, block) as name, torch.random.fork_rng([]):
        torch.manual_seed(0)
        unet = {"family": "unet", "depth": 3, "n_fft": 128, "frames": 16}
        section = unet | {"block": name, "block_settings": {name: dict(settings)}}
        models.check_block_shapes(section)
        models.check_model(build_model(section, signature))


def check_loss(loss: type[Loss[Any]], settings: Mapping[str, Any] = {}) -> None:
    """Check that a loss falls as the estimates improve, and that its gradients survive silence."""
    with registered(LOSSES, loss) as name:
        losses.check_loss(loss, LOSSES.check_config(name, dict(settings), "settings"))


def check_augmentation(augmentation: type[Augmentation[Any]], settings: Mapping[str, Any] = {}) -> None:
    """Check that an augmentation keeps the shape, survives silence, and takes all chance from its `rng`."""
    with registered(AUGMENTATIONS, augmentation) as name:
        config = AUGMENTATIONS.check_config(name, dict(settings), "settings")
        augmentations.check_augmentation(augmentation(config))


def check_metric(metric: type[Metric[Any]], settings: Mapping[str, Any] = {}) -> None:
    """Check that a metric prefers the better estimate, and survives a silent one and an exact one."""
    with registered(METRICS, metric) as name:
        evaluate = EvaluateSettings(metric_settings={name: dict(settings)})
        metrics.check_metric(choose_metric(name, evaluate, "metric"))

"""The smoke test of a version's stored artifact: it loads, keeps the shape, and gives finite output."""

from typing import Any

import numpy as np
import torch

from svs.models.base import SeparationModel
from svs.models.combined import networks
from svs.registry.artifacts import BrokenArtifactError
from svs.registry.versions import open_version_model
from svs.workspace import Workspace


def load_and_smoke_test(workspace: Workspace, name: str, version: int) -> SeparationModel[Any]:
    """The version's model, as a server would load it, once it has passed."""
    model = open_version_model(workspace, name, version)
    for network in networks(model):
        problem = _find_problem(network)
        if problem:
            raise BrokenArtifactError(f"The stored model of {name} version {version} {problem}.")
    return model


def _find_problem(model: SeparationModel[Any]) -> str | None:
    shape = (1, model.signature.channels, model.chunk_samples)
    expected = (1, len(model.signature.stems), *shape[1:])
    noise = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32))
    for label, mixture in {"noise": noise, "silence": torch.zeros(shape)}.items():
        try:
            with torch.inference_mode():
                stems = model(mixture)
        except RuntimeError as error:
            return f"fails on {label} ({str(error).splitlines()[0]})"
        if stems.shape != expected:
            return f"gives the shape {tuple(stems.shape)} in place of {expected}"
        if not stems.isfinite().all():
            return f"gives samples that are not numbers for {label}"
    return None

"""The ways to run a model, and choosing the fastest that gives the right answer."""

import copy
import logging
import math
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache as memoized
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.folder import model_digest
from svs.separation.backends.onnx_graph import CompileError
from svs.separation.backends.openvino_runtime import OpenVinoModule
from svs.separation.device import pick_precision
from svs.settings.schema import SeparateSettings, fingerprint
from svs.tracking.code_identity import cache_key

log = logging.getLogger(__name__)

MIN_AGREEMENT_DB = 43.0  # on the probe, which leaves a margin for 40 dB on music

SHORT_PROBE_SECONDS = 1.0

MIN_POWER_SHARE = 0.01  # a stem is judged as if it had at least this share of the mixture's power


@dataclass(frozen=True)
class Backend:
    name: str
    precision: torch.dtype
    network: Callable[[Tensor], Tensor]
    device: torch.device

    def __call__(self, chunks: Tensor) -> Tensor:
        """`(batch, channels, chunk)` to `(batch, stems, channels, chunk)`, both on the CPU."""
        mixed = self.name == "torch" and self.precision != torch.float32
        with torch.no_grad(), torch.autocast(self.device.type, self.precision if mixed else None, mixed):
            return self.network(chunks.to(self.device)).cpu()


def pick_backend(
    model: SeparationModel[Any], settings: SeparateSettings, device: torch.device, cache: Path | None
) -> Backend:
    """The first of the settings' back ends and precisions that agrees with plain PyTorch in fp32.

    A precision that is asked for by name is not checked. Traced graphs are kept in `cache`.
    """
    eager = Backend("eager", torch.float32, model, device)
    if settings.backend == "eager":
        return eager
    names = _candidate_backends(model, settings.backend, device)
    fastest, checked = pick_precision(settings.precision, device), settings.precision in ("auto", "fp32")
    # Only OpenVINO needs the length that it will be given later.
    short = model.slow_chunks and "openvino" not in names
    length = round(SHORT_PROBE_SECONDS * model.signature.sample_rate) if short else None
    chunk = probe_signal(model)[..., :length]
    expected = memoized(lambda: eager(chunk))
    for name in names:
        for precision in dict.fromkeys([fastest, torch.float32]):
            network = fold_batch_norms(model)
            if name == "openvino":
                _compile_modules(network, precision, settings.batch_size, cache)
            elif device.type == "cpu":
                network.optimize_for_cpu()
            backend = Backend(name, precision, network, device)
            if short and precision == torch.float32:
                return backend  # it runs eager's own operations, so there is nothing to check
            try:
                if agreement_db(backend(chunk), expected(), chunk) >= (
                    MIN_AGREEMENT_DB if checked else -math.inf
                ):
                    return backend
            except CompileError as error:
                if settings.backend == name:
                    raise UserError(
                        f"separate.backend: {name} cannot run this model ({error}). Use auto."
                    ) from error
                log.info("OpenVINO cannot run this model (%s), so PyTorch does.", error)
                break
    return eager


def _candidate_backends(model: SeparationModel[Any], requested: str, device: torch.device) -> list[str]:
    compilable = device.type == "cpu" and model.compilable_modules()
    if requested == "auto":
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        return ["openvino", "torch"] if compilable and is_x86 and not model.slow_chunks else ["torch"]
    if requested == "openvino" and not compilable:
        cause = f"a {model.family} model" if device.type == "cpu" else f"on {device.type}"
        raise UserError(f"separate.backend: openvino does not run {cause}. Use auto or torch.")
    return [requested]


def _compile_modules(
    model: SeparationModel[Any], precision: torch.dtype, batch_size: int, cache: Path | None
) -> None:
    key = cache and fingerprint(model_digest(model), cache_key(__name__, type(model).__module__))
    for name, module in model.compilable_modules().items():
        cached = cache / f"{key}-{name}.onnx" if cache else None
        setattr(model, name, OpenVinoModule(module, precision, batch_size, cached))


def fold_batch_norms(model: SeparationModel[Any]) -> SeparationModel[Any]:
    """A copy that computes the same in fewer passes over memory, and can no longer be trained.

    It shares the weights that it does not change with `model`.
    """
    shared = {id(weight): nn.Parameter(weight.detach(), requires_grad=False) for weight in model.parameters()}
    model = copy.deepcopy(model, shared).eval()
    for layers in [module for module in model.modules() if isinstance(module, nn.Sequential)]:
        for index, (conv, norm) in enumerate(pairwise(list(layers))):
            if isinstance(conv, nn.Conv2d | nn.ConvTranspose2d) and isinstance(norm, nn.BatchNorm2d):
                layers[index] = fuse_conv_bn_eval(conv, norm, transpose=conv.transposed)
                layers[index + 1] = nn.Identity()
    return model.requires_grad_(False)


def probe_signal(model: SeparationModel[Any]) -> Tensor:
    """A `(1, channels, chunk)` test signal: a sung note with vibrato, over a chord and noise."""
    rate, channels = model.signature.sample_rate, model.signature.channels
    time = torch.arange(model.chunk_samples, dtype=torch.float64) / rate
    cycles = 233 * time + 0.25 * torch.sin(2 * math.pi * 5.5 * time)
    voice = sum(torch.sin(2 * math.pi * n * cycles) / n for n in range(1, 16))
    chord = sum(torch.sin(2 * math.pi * pitch * time) for pitch in (87, 175, 294, 349))
    noise = torch.randn(1, channels, len(time), generator=torch.Generator().manual_seed(0))
    return (0.1 * voice + 0.05 * chord + 0.01 * noise).float()


def agreement_db(found: Tensor, expected: Tensor, mixture: Tensor) -> float:
    """The worst stem's power over that of its difference, in dB, for `(batch, stems, channels, samples)`."""
    power, error = (each.square().mean((0, 2, 3)) for each in (expected, found - expected))
    return float(10 * (power.clamp(min=MIN_POWER_SHARE * mixture.square().mean()) / error).log10().min())

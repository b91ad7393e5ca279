"""The ways to run a model, and choosing the fastest that gives the right answer."""

import logging
import math
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache as memoized
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from svs.errors import UserError
from svs.kernels import library as kernels
from svs.kernels.winograd import kernels_win
from svs.models.base import SeparationModel
from svs.models.folder import model_digest
from svs.separation.backends import CompileError
from svs.separation.backends.fusion import fuse_layers
from svs.separation.backends.inference_copy import inference_copy
from svs.separation.device import pick_precision
from svs.settings.schema import SeparateSettings, fingerprint
from svs.tracking.code_identity import cache_key

log = logging.getLogger(__name__)

MIN_AGREEMENT_DB = 43.0  # on the probe, which leaves a margin for 40 dB on music
MIN_INT8_AGREEMENT_DB = 25.0  # a value near a step is rounded either way, and the next layers see that

SHORT_PROBE_SECONDS = 1.0
INSTALL_OPENVINO = "`pip install openvino` adds it."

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
        with (
            torch.no_grad(),
            torch.autocast(self.device.type, self.precision if mixed else None, mixed),
            kernels.enabled(self.name == "torch" and kernels.are_faster(self.device, self.precision)),
        ):
            return self.network(chunks.to(self.device)).cpu()


def pick_backend(
    model: SeparationModel[Any], settings: SeparateSettings, device: torch.device, cache: Path | None
) -> Backend:
    """The first of the settings' back ends and precisions that agrees with plain PyTorch in fp32.

    A precision that is asked for by name is not checked. An int8 model rounds in the same way on every back
    end, and has fp32 between its int8 layers. Traced graphs are kept in `cache`.
    """
    is_int8 = bool(model.int8_ranges)
    eager = Backend("eager", torch.float32, inference_copy(model) if is_int8 else model, device)
    if settings.backend == "eager":
        return eager
    keeps_fp32 = is_int8 or (model.separates_in_fp32 and settings.precision == "auto")
    fastest = torch.float32 if keeps_fp32 else pick_precision(settings.precision, device)
    names = _candidate_backends(model, settings.backend, device, fastest)
    least_db = MIN_AGREEMENT_DB if settings.precision in ("auto", "fp32") else -math.inf
    least_db = MIN_INT8_AGREEMENT_DB if is_int8 else least_db
    # Only OpenVINO needs the length that it will be given later.
    short = model.slow_chunks and "openvino" not in names
    length = round(SHORT_PROBE_SECONDS * model.signature.sample_rate) if short else None
    chunk = probe_signal(model)[..., :length]
    eager_output = memoized(lambda: eager(chunk))
    for name in names:
        for precision in dict.fromkeys([fastest, torch.float32]):
            network = inference_copy(model)
            if name == "openvino":
                _compile_modules(network, precision, settings.batch_size, cache)
            elif device.type == "cpu" and not is_int8:
                network.optimize_for_cpu()
                network.cast_weights(precision)
                if kernels_win(network, device, precision):
                    fuse_layers(network)
            backend = Backend(name, precision, network, device)
            if name == "torch" and precision == torch.float32:
                return backend  # it differs from eager only in the order of its sums
            try:
                # OpenVINO's first pass, which compiles it, is computed by PyTorch in fp32.
                expected = backend(chunk) if name == "openvino" else eager_output()
                if agreement_db(backend(chunk), expected, chunk) >= least_db:
                    return backend
            except CompileError as error:
                if settings.backend == name:
                    raise UserError(
                        f"separate.backend: {name} cannot run this model ({error}). Use auto."
                    ) from error
                log.info("OpenVINO cannot run this model (%s), so PyTorch does.", error)
                break
    return eager


def _candidate_backends(
    model: SeparationModel[Any], requested: str, device: torch.device, precision: torch.dtype
) -> list[str]:
    compilable = device.type == "cpu" and model.compilable_modules()
    if requested == "auto":
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        prefers_torch = not model.gains_from_openvino or kernels_win(model, device, precision)
        if not (compilable and is_x86 and (model.int8_ranges or not prefers_torch)):
            return ["torch"]
        if _has_openvino():
            return ["openvino", "torch"]
        log.info("On this processor, OpenVINO would separate faster. %s", INSTALL_OPENVINO)
        return ["torch"]
    if requested == "openvino" and not compilable:
        cause = f"a {model.family} model" if device.type == "cpu" else f"on {device.type}"
        raise UserError(f"separate.backend: openvino does not run {cause}. Use auto or torch.")
    if requested == "openvino" and not _has_openvino():
        raise UserError(f"separate.backend: OpenVINO is not installed. {INSTALL_OPENVINO}")
    return [requested]


def _has_openvino() -> bool:
    return find_spec("openvino") is not None


def _compile_modules(
    model: SeparationModel[Any], precision: torch.dtype, batch_size: int, cache: Path | None
) -> None:
    from svs.separation.backends.openvino_runtime import OpenVinoModule  # an optional part

    key = cache and fingerprint(model_digest(model), cache_key(__name__, *model.entries()))
    for name, module in model.compilable_modules().items():
        cached = cache / f"{key}-{name}" if cache else None
        setattr(model, name, OpenVinoModule(module, precision, batch_size, cached))


def probe_signal(model: SeparationModel[Any]) -> Tensor:
    """A `(1, channels, chunk)` test signal: a sung note with vibrato, over a chord and noise."""
    rate = model.signature.sample_rate
    channels = model.signature.channels
    time = torch.arange(model.chunk_samples, dtype=torch.float64) / rate
    cycles = 233 * time + 0.25 * torch.sin(2 * math.pi * 5.5 * time)
    voice = sum(torch.sin(2 * math.pi * n * cycles) / n for n in range(1, 16))
    chord = sum(torch.sin(2 * math.pi * pitch * time) for pitch in (87, 175, 294, 349))
    noise = torch.randn(1, channels, len(time), generator=torch.Generator().manual_seed(0))
    return (0.1 * voice + 0.05 * chord + 0.01 * noise).float()


def agreement_db(found: Tensor, expected: Tensor, mixture: Tensor) -> float:
    """The worst stem's power over that of its difference, in dB, for `(batch, stems, channels, samples)`."""
    power = expected.square().mean((0, 2, 3)).clamp(min=MIN_POWER_SHARE * mixture.square().mean())
    error = (found - expected).square().mean((0, 2, 3))
    return float(10 * (power / error).log10().min())

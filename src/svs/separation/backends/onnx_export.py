"""A whole model as one ONNX file, from a chunk of audio to its stems, for use without svs or PyTorch."""

import json
from pathlib import Path
from typing import Any

import onnx
import torch

from svs.audio.stft import STFT
from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.separation.backends import CompileError
from svs.separation.backends.complex_pairs import MatrixSTFT
from svs.separation.backends.inference_copy import inference_copy
from svs.separation.backends.onnx_graph import trace
from svs.separation.backends.openvino_runtime import OpenVinoGraph
from svs.separation.backends.selection import MIN_INT8_AGREEMENT_DB, agreement_db, probe_signal
from svs.storage.files import atomic_file

MIN_AGREEMENT_DB = 60.0


def _without_fft(model: SeparationModel[Any]) -> SeparationModel[Any]:
    model = inference_copy(model)
    for name, module in list(model.named_modules()):
        if isinstance(module, STFT):
            model.set_submodule(name, MatrixSTFT(module.n_fft, module.hop))
    return model


def export_onnx(model: SeparationModel[Any], path: Path) -> None:
    """Write `mixture (1, channels, chunk)` to `stems (1, stems, channels, chunk)`, after a check."""
    if path.suffix.lower() != ".onnx" or path.is_dir():
        raise UserError(f"{path} is no name for an ONNX file. Give one that ends in .onnx.")
    chunk = probe_signal(model)
    exported = _without_fft(model)
    places = [module.places for module in exported.modules() if isinstance(module, MatrixSTFT)]
    try:
        graph = trace(exported, chunk, ("mixture", "stems"), unfolded=places)
        found = OpenVinoGraph(graph, torch.float32)(chunk)
    except CompileError as error:
        raise UserError(f"This model cannot be exported ({error}). Use it through svs.") from error
    with torch.no_grad():
        decibels = agreement_db(
            found, (inference_copy(model) if model.int8_ranges else model.eval())(chunk), chunk
        )
    if not decibels >= (MIN_INT8_AGREEMENT_DB if model.int8_ranges else MIN_AGREEMENT_DB):
        raise UserError(
            f"As ONNX this model agrees with itself to {decibels:.0f} dB only. Use it through svs."
        )

    described = onnx.load_from_string(graph)
    signature = model.signature
    properties = {"sample_rate": str(signature.sample_rate), "stems": json.dumps(signature.stems)}
    onnx.helper.set_model_props(described, properties | {"licence": model.provenance.licence or ""})
    with atomic_file(path) as draft:
        draft.write_bytes(described.SerializeToString())

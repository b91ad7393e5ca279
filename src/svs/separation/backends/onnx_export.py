"""A whole model as one ONNX file, from a chunk of audio to its stems, for use without svs or PyTorch."""

import json
from pathlib import Path
from typing import Any

import onnx
import torch

from svs.audio.stft import STFT
from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.separation.backends.onnx_graph import CompileError, MatrixSTFT, trace
from svs.separation.backends.openvino_runtime import OpenVinoGraph
from svs.separation.backends.selection import agreement_db, fold_batch_norms, probe_signal
from svs.storage.files import atomic_file

MIN_AGREEMENT_DB = 60.0


def _without_fft(model: SeparationModel[Any]) -> SeparationModel[Any]:
    model = fold_batch_norms(model)
    for name, module in list(model.named_modules()):
        if isinstance(module, STFT):
            model.set_submodule(name, MatrixSTFT(module.n_fft, module.hop))
    return model


def export_onnx(model: SeparationModel[Any], path: Path) -> None:
    """Write `mixture (1, channels, chunk)` to `stems (1, stems, channels, chunk)`, after a check."""
    if path.suffix.lower() != ".onnx" or path.is_dir():
        raise UserError(f"{path} is no name for an ONNX file. Give one that ends in .onnx.")
    chunk = probe_signal(model)
    try:
        graph = trace(_without_fft(model), chunk, ("mixture", "stems"))
        found = OpenVinoGraph(graph, torch.float32)(chunk)
    except CompileError as error:
        raise UserError(f"This model cannot be exported ({error}). Use it through svs.") from error
    with torch.no_grad():
        decibels = agreement_db(found, model.eval()(chunk), chunk)
    if not decibels >= MIN_AGREEMENT_DB:
        raise UserError(
            f"As ONNX this model agrees with itself to {decibels:.0f} dB only. Use it through svs."
        )

    described, signature = onnx.load_from_string(graph), model.signature
    shaped = onnx.helper.make_tensor_value_info("stems", onnx.TensorProto.FLOAT, list(found.shape))
    described.graph.output[0].CopyFrom(shaped)
    properties = {"sample_rate": str(signature.sample_rate), "stems": json.dumps(signature.stems)}
    onnx.helper.set_model_props(described, properties | {"licence": model.provenance.licence or ""})
    with atomic_file(path) as draft:
        draft.write_bytes(described.SerializeToString())

"""A whole model as one ONNX file, from a chunk of audio to its stems, for use without svs or PyTorch."""

import json
from pathlib import Path
from typing import Any

import onnx_ir
import torch
from onnx_ir.passes.common import ClearMetadataAndDocStringPass
from onnxscript import optimizer
from torch import Tensor

from svs.environment import quiet_onnx_exporter
from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.separation.backends import CompileError
from svs.separation.backends.complex_pairs import WithoutComplexNumbers
from svs.separation.backends.inference_copy import inference_copy
from svs.separation.backends.openvino_runtime import OpenVinoGraph, read_graph
from svs.separation.backends.selection import MIN_INT8_AGREEMENT_DB, agreement_db, probe_signal
from svs.storage.files import atomic_file

MIN_AGREEMENT_DB = 60.0
OPSET = 18  # the oldest that PyTorch's exporter writes
IR_VERSION = 8  # the oldest that has the opset, so that older runtimes read the file
MAX_FOLDED_VALUES = 4096  # a larger constant, such as a Fourier matrix, is left for the runtime to compute


def export_onnx(model: SeparationModel[Any], path: Path) -> None:
    """Write `mixture (1, channels, chunk)` to `stems (1, stems, channels, chunk)`, after a check."""
    if path.suffix.lower() != ".onnx" or path.is_dir():
        raise UserError(f"{path} is no name for an ONNX file. Give one that ends in .onnx.")
    chunk = probe_signal(model)
    try:
        with quiet_onnx_exporter():
            exported = _as_onnx(model, chunk)
        found = OpenVinoGraph(read_graph(exported), torch.float32)(chunk)
    except CompileError as error:
        raise UserError(f"This model cannot be exported ({error}). Use it through svs.") from error

    reference = inference_copy(model) if model.int8_ranges else model.eval()
    least_db = MIN_INT8_AGREEMENT_DB if model.int8_ranges else MIN_AGREEMENT_DB
    with torch.no_grad():
        decibels = agreement_db(found, reference(chunk), chunk)
    if not decibels >= least_db:
        raise UserError(
            f"As ONNX this model agrees with itself to {decibels:.0f} dB only. Use it through svs."
        )
    with atomic_file(path) as draft:
        draft.write_bytes(exported)


def _as_onnx(model: SeparationModel[Any], chunk: Tensor) -> bytes:
    try:
        program = torch.onnx.export(
            WithoutComplexNumbers(inference_copy(model)).eval(),
            (chunk,),
            input_names=["mixture"],
            output_names=["stems"],
            opset_version=OPSET,
            optimize=False,
            verbose=False,
        )
    except torch.onnx.OnnxExporterError as error:
        raise CompileError(error.__cause__ or error) from error
    assert program is not None
    graph = program.model
    # The whole optimizer would also drop `+ 1e-8` as adding nothing, and silence would then give NaN.
    optimizer.inline(graph)
    optimizer.fold_constants(graph, output_size_limit=MAX_FOLDED_VALUES)
    optimizer.remove_unused_nodes(graph)
    ClearMetadataAndDocStringPass()(graph)  # each node has a stack trace, with the user's paths
    graph.ir_version = IR_VERSION
    graph.metadata_props.update(
        sample_rate=str(model.signature.sample_rate),
        stems=json.dumps(model.signature.stems),
        licence=model.provenance.licence or "",
    )
    return onnx_ir.to_proto(graph).SerializeToString()

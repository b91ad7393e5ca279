"""Running a module on the CPU with OpenVINO, whose own front end for PyTorch converts it."""

import math
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from svs.environment import temporary_modules
from svs.separation.backends import CompileError
from svs.storage.checksums import is_whole_folder, new_folder

PRECISIONS = {torch.float32: "f32", torch.bfloat16: "bf16", torch.float16: "f16"}
GRAPH_FILE = "graph.xml"
WEIGHTS_FILE = "graph.bin"


class OpenVinoGraph:
    """A graph for a batch of one, compiled. The rows of a larger batch run in parallel."""

    def __init__(self, graph: Any, precision: torch.dtype, batch_size: int = 1) -> None:
        """`graph` is an `openvino.Model`."""
        threads = torch.get_num_threads()
        options = {
            "INFERENCE_PRECISION_HINT": PRECISIONS[precision],
            "INFERENCE_NUM_THREADS": threads,
            "NUM_STREAMS": str(math.gcd(threads, batch_size)),
            "ENABLE_CPU_PINNING": False,  # or two processes would pin themselves to the same cores
        }
        try:
            self._compiled = _core().compile_model(graph, "CPU", options)
        except RuntimeError as error:
            raise CompileError(error) from error

    def __call__(self, batch: Tensor) -> Tensor:
        """`(batch, ...)` to `(batch, ...)`, with rows of the shapes that the graph was made for."""
        # Each call has its own infer requests, so it is thread-safe.
        requests = [self._compiled.create_infer_request() for _ in batch]
        for request, row in zip(requests, batch, strict=True):
            request.start_async([row[None].numpy()])
        for request in requests:
            request.wait()
        return torch.from_numpy(np.concatenate([request.get_output_tensor().data for request in requests]))


class OpenVinoModule(nn.Module):
    """Replaces a model's compilable module. The first call compiles it, for rows of that shape.

    That call still gives PyTorch's result in fp32, which tracing computes anyway. Later ones give OpenVINO's.
    The converted graph is kept in the folder `cached`.
    """

    def __init__(self, core: nn.Module, precision: torch.dtype, batch_size: int, cached: Path | None) -> None:
        super().__init__()
        self.core = core
        self.precision = precision
        self.batch_size = batch_size
        self.cached = cached
        self.graph: OpenVinoGraph | None = None

    def forward(self, batch: Tensor) -> Tensor:
        """`(batch, ...)` to `(batch, ...)`."""
        if self.graph:
            return self.graph(batch)
        self.graph = self._from_cache()
        if self.graph:
            return self.core(batch)
        graph, first_row = convert(self.core, batch[:1])
        if self.cached:
            # A full disk only costs time.
            with suppress(OSError, RuntimeError), new_folder(self.cached) as draft:
                _openvino().serialize(graph, draft / GRAPH_FILE, draft / WEIGHTS_FILE)
        self.graph = OpenVinoGraph(graph, self.precision, self.batch_size)
        other_rows = [self.core(row[None]) for row in batch[1:]]
        return torch.cat([first_row, *other_rows])

    def _from_cache(self) -> OpenVinoGraph | None:
        if self.cached and is_whole_folder(self.cached):
            with suppress(OSError, CompileError):  # replaced meanwhile, or of another OpenVINO
                stored = [(self.cached / name).read_bytes() for name in (GRAPH_FILE, WEIGHTS_FILE)]
                return OpenVinoGraph(read_graph(*stored), self.precision, self.batch_size)
        return None


class _Flat(nn.Module):
    """A module's weights and forward pass without its layers, which the tracer would each compile first.

    A plain function would be as quick, but PyTorch never frees a traced function or its weights.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.weights = nn.ParameterList(module.parameters())
        self.run = module.__call__

    def forward(self, x: Tensor) -> Tensor:
        self.output: Tensor = self.run(x)
        return self.output


def convert(module: nn.Module, example: Tensor) -> tuple[Any, Tensor]:
    """The module as an `openvino.Model` for inputs of the example's shape, and its output for the example.

    This is what `openvino.convert_model` does, without its telemetry. It traces with TorchScript, since
    `torch.export` takes seconds longer.
    """
    flat = _Flat(module)
    try:
        openvino = _openvino()
        from openvino.frontend.pytorch.ts_decoder import TorchScriptPythonDecoder
        from openvino.passes import ConstantFolding, Manager

        # The tracer warns of each shape that it takes for a constant, and here all are.
        with warnings.catch_warnings(action="ignore"):
            decoder = TorchScriptPythonDecoder(torch.jit.trace(flat, example, check_trace=False))
        front_end = openvino.frontend.FrontEndManager().load_by_framework("pytorch")
        loaded = front_end.load(decoder)
        [place] = loaded.get_inputs()
        loaded.set_partial_shape(place, openvino.PartialShape(list(example.shape)))
        loaded.set_element_type(place, openvino.Type.f32)
        graph = front_end.convert(loaded)
        passes = Manager()
        passes.register_pass(ConstantFolding())  # a layer runs on integers only if its ranges are constants
        passes.run_passes(graph)
    except Exception as error:  # a model of the user's own can fail in any way
        raise CompileError(error) from error
    return graph, flat.output


def read_graph(graph: bytes, weights: bytes = b"") -> Any:
    """An `openvino.Model` from the content of an ONNX file, or of OpenVINO's own two files."""
    try:
        return _core().read_model(graph, weights)
    except (ImportError, RuntimeError) as error:
        raise CompileError(error) from error


def _openvino() -> ModuleType:
    # OpenVINO imports its converter if it can, and that reports each import over the network.
    with temporary_modules({"openvino.tools.ovc": None}):
        import openvino
    return openvino


@cache
def _core() -> Any:
    return _openvino().Core()

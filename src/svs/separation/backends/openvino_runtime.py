"""Running a module's ONNX graph on the CPU, with OpenVINO."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from svs.environment import temporary_modules
from svs.separation.backends import CompileError
from svs.separation.backends.onnx_graph import trace
from svs.storage.files import atomic_file

PRECISIONS = {torch.float32: "f32", torch.bfloat16: "bf16", torch.float16: "f16"}


class OpenVinoGraph:
    """An ONNX graph for a batch of one, compiled. The rows of a larger batch run in parallel."""

    def __init__(self, graph: bytes, precision: torch.dtype, batch_size: int = 1) -> None:
        threads = torch.get_num_threads()
        options = {
            "INFERENCE_PRECISION_HINT": PRECISIONS[precision],
            "INFERENCE_NUM_THREADS": threads,
            "NUM_STREAMS": str(math.gcd(threads, batch_size)),
            "ENABLE_CPU_PINNING": False,  # or two processes would pin themselves to the same cores
        }
        try:
            self._compiled = _runtime().compile_model(_runtime().read_model(graph), "CPU", options)
        except (ImportError, RuntimeError) as error:
            raise CompileError(error) from error

    def __call__(self, batch: Tensor) -> Tensor:
        # Each call has its own infer requests, so it is thread-safe.
        requests = [self._compiled.create_infer_request() for _ in batch]
        for request, row in zip(requests, batch, strict=True):
            request.start_async([row[None].numpy()])
        for request in requests:
            request.wait()
        return torch.from_numpy(np.concatenate([request.get_output_tensor().data for request in requests]))


class OpenVinoModule(nn.Module):
    """Replaces a model's compilable module. The first call compiles it, for rows of that shape."""

    def __init__(self, core: nn.Module, precision: torch.dtype, batch_size: int, cached: Path | None) -> None:
        super().__init__()
        self.core = core
        self.precision = precision
        self.batch_size = batch_size
        self.cached = cached
        self.graph: OpenVinoGraph | None = None

    def forward(self, batch: Tensor) -> Tensor:
        self.graph = self.graph or self._compile(batch[:1])
        return self.graph(batch)

    def _compile(self, example: Tensor) -> OpenVinoGraph:
        if self.cached:
            with suppress(OSError, CompileError):  # missing or damaged
                return OpenVinoGraph(self.cached.read_bytes(), self.precision, self.batch_size)
        graph = trace(self.core, example)
        if self.cached:
            with suppress(OSError), atomic_file(self.cached) as draft:  # a full disk only costs time
                draft.write_bytes(graph)
        return OpenVinoGraph(graph, self.precision, self.batch_size)


@cache
def _runtime() -> Any:
    # OpenVINO imports its converter if it can, and that reports each import over the network.
    with temporary_modules({"openvino.tools.ovc": None}):
        import openvino
    return openvino.Core()

"""The ways to run a model: eager PyTorch, optimized PyTorch, OpenVINO, and an exported ONNX file."""

import textwrap


class CompileError(Exception):
    """A module cannot be traced, or its graph cannot be run."""

    def __init__(self, cause: BaseException) -> None:
        super().__init__(textwrap.shorten(str(cause), 300))

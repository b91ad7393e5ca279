"""The private names of PyTorch that have no public equivalent. `pyproject.toml` caps its version for them."""

import torch

# One kernel for a whole list of tensors, as PyTorch's own optimizers use.
foreach_add_ = torch._foreach_add_
foreach_lerp = torch._foreach_lerp
foreach_lerp_ = torch._foreach_lerp_
foreach_mul_ = torch._foreach_mul_


def configure_compiler(max_threads: int) -> None:
    """Have `torch.compile` run a module eagerly if it cannot compile it, and use at most `max_threads`."""
    from torch._dynamo import config as dynamo
    from torch._inductor import config as inductor

    dynamo.suppress_errors = True
    inductor.compile_threads = min(inductor.compile_threads or 1, max_threads)  # it counts the node's cores


def log_onnx_export_to_stderr() -> None:
    """The exporter prints a graph that it cannot convert, and standard output is for results."""
    torch._C._jit_set_onnx_log_output_stream("stderr")

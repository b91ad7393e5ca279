"""The private names of PyTorch that have no public equivalent. `pyproject.toml` caps its version for them."""

import torch
from torch._subclasses.fake_tensor import FakeTensorMode as FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode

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


class OperatorMode(TorchDispatchMode):
    """Within it, each operator goes through `__torch_dispatch__`. "Extending PyTorch" documents the class."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first operator would import the compiler, which takes seconds

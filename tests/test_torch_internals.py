import subprocess
import sys

import torch
from torch._dynamo import config as dynamo
from torch._inductor import config as inductor

from svs import torch_internals


def test_the_list_operations_equal_those_on_single_tensors():
    starts, ends = [torch.ones(2), torch.zeros(3)], [torch.full((2,), 5.0), torch.full((3,), 8.0)]
    assert [each[0] for each in torch_internals.foreach_lerp(starts, ends, 0.25)] == [2, 2]
    torch_internals.foreach_lerp_(starts, ends, 0.5)
    torch_internals.foreach_mul_(starts, 2)
    torch_internals.foreach_add_(starts, ends, alpha=-1)
    assert [each[0] for each in starts] == [1, 0]


def test_the_compiler_falls_back_and_keeps_to_the_usable_cores():
    with dynamo.patch(suppress_errors=False), inductor.patch(compile_threads=64):
        torch_internals.configure_compiler(3)
        assert (dynamo.suppress_errors, inductor.compile_threads) == (True, 3)


def test_an_operator_mode_sees_each_operator_without_the_compiler():
    program = """
import sys, torch
from svs.torch_internals import OperatorMode

class Printing(OperatorMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        print(func)
        return func(*args, **kwargs)

with Printing():
    torch.ones(1).exp()
print("torch._dynamo" in sys.modules)
"""
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert printed.split() == ["aten.ones.default", "aten.exp.default", "False"]

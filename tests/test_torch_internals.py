import pytest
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


def test_an_export_that_fails_prints_nothing_on_standard_output(capfd):
    from svs.separation.backends.onnx_graph import CompileError, trace

    class Unsupported(torch.nn.Module):
        def forward(self, x):
            return torch.special.bessel_j0(x)

    with pytest.raises(CompileError):
        trace(Unsupported(), torch.ones(1, 2))
    assert capfd.readouterr().out == ""

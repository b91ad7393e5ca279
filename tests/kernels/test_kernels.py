"""The C kernels against PyTorch's own layers in double precision."""

import copy

import pytest
import torch
from torch import nn

from svs.kernels import library
from svs.kernels.batch_norm import Normalized
from svs.kernels.winograd import Conv2d, convolve
from svs.models.blocks import Dense, conv_layer
from tests.programs import program

pytestmark = pytest.mark.skipif(not torch.cpu.get_capabilities().get("avx2"), reason="they need AVX2")


@pytest.fixture(autouse=True)
def seeded_and_compiled():
    program("gcc")
    torch.manual_seed(0)


def image(*shape):
    return torch.randn(shape).contiguous(memory_format=torch.channels_last)


def step(module, x, gradient):
    """The output, the gradients and the buffers."""
    x = x.detach().requires_grad_()
    (output := module(x)).backward(gradient)
    return [output, x.grad, *(each.grad for each in module.parameters()), *module.buffers()]


def assert_same_step(module, x, kernel):
    exact, gradient = copy.deepcopy(module).double(), torch.randn_like(copy.deepcopy(module)(x))
    with library.enabled():
        found = step(module, x, gradient)
    assert kernel in found[0].grad_fn.name()
    for ours, theirs in zip(found, step(exact, x.double(), gradient.double()), strict=True):
        # A bias before a batch norm has no gradient but rounding noise.
        assert (ours - theirs).double().norm() <= 2e-5 * theirs.double().norm() + 2e-6 * gradient.norm()


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("size", [(1, 1, 1), (2, 4, 8), (3, 5, 7), (1, 2, 131), (2, 19, 34)])
@pytest.mark.parametrize(("inputs", "outputs"), [(8, 8), (16, 32), (24, 56)])
def test_a_convolution_and_its_gradients(rows, size, inputs, outputs):
    layer = Conv2d(inputs, outputs, (rows, 3), padding=(rows // 2, 1))
    assert_same_step(layer, image(size[0], inputs, *size[1:]), "Convolve")


@pytest.mark.parametrize(
    "view",
    [torch.Tensor.contiguous, lambda x: x[:, :, 1::2, 3:], lambda x: x.mT, lambda x: x[:1].expand_as(x)],
)
def test_any_layout_is_read_rightly(view):
    x = view(image(2, 24, 9, 11)[:, 4:20])
    assert_same_step(Conv2d(16, 8, 3, padding=1, bias=False), x, "Convolve")


@pytest.mark.parametrize("after", [[], [nn.ReLU()]])
@pytest.mark.parametrize("momentum", [0.1, None])
def test_a_batch_norm_with_its_statistics(after, momentum):
    layer = Normalized(nn.Identity(), nn.BatchNorm2d(24, momentum=momentum), *after)
    for parameter in layer.parameters():
        nn.init.normal_(parameter)
    assert_same_step(layer, 30 + image(3, 24, 7, 23), "Normalize")


@pytest.mark.parametrize("layers", [1, 2, 5])
def test_a_dense_block(layers):
    assert_same_step(Dense(16, 8, layers, (3, 3)), image(2, 16, 6, 10), "Normalize")


def test_a_step_repeats_exactly():
    block, x, gradient = Dense(16, 16, 2, (3, 3)), image(2, 16, 32, 64), image(2, 16, 32, 64)
    with library.enabled():
        first, second = (step(copy.deepcopy(block), x, gradient) for _ in range(2))
    assert all(map(torch.equal, first, second))


def test_a_value_that_is_not_finite_is_not_hidden():
    x = image(1, 8, 4, 4)
    x[0, 0, 0, 0] = torch.nan
    with library.enabled():
        assert conv_layer(8, 8, (3, 3))(x).isnan().any()


def test_inputs_that_do_not_fit_the_weights_are_refused():
    with library.enabled(), pytest.raises(RuntimeError, match="do not fit"):
        convolve([image(1, 8, 4, 4), image(1, 8, 4, 5)], torch.zeros(8, 16, 3, 3), None)


@pytest.mark.parametrize(
    "layer", [Conv2d(8, 12, 3, padding=1), Conv2d(8, 8, 3), Conv2d(8, 8, 3, 2, 1), Conv2d(8, 8, 5, padding=2)]
)
def test_other_layers_are_left_to_pytorch(layer):
    x = image(1, 8, 6, 6)
    with library.enabled():
        assert torch.equal(layer(x), nn.Conv2d.forward(layer, x))


def test_without_a_compiler_pytorch_computes(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(library, "compiled", library.compiled.__wrapped__)
    layer, x = Conv2d(8, 8, 3, padding=1), image(1, 8, 6, 6)
    with library.enabled():
        assert torch.equal(layer(x), nn.Conv2d.forward(layer, x))


def test_frozen_weights_pass_the_gradient_on_to_each_input():
    weight = torch.randn(8, 24, 3, 3)
    inputs = [image(2, 8, 5, 9).requires_grad_(), image(2, 16, 5, 9).requires_grad_()]
    expected = torch.autograd.grad(convolve(inputs, weight, None)[0].square().sum(), inputs)
    with library.enabled():
        (output,) = convolve(inputs, weight, None)
    assert "Convolve" in output.grad_fn.name()
    for found, wanted in zip(torch.autograd.grad(output.square().sum(), inputs), expected, strict=True):
        assert (found - wanted).norm() < 2e-5 * wanted.norm()

"""The fused layers against those that they replace, in double precision."""

import copy

import pytest
import torch
from torch import nn

from svs.kernels import library
from svs.models.blocks import TDF, Dense, conv_layer
from svs.separation.backends.fusion import FusedDense, FusedTDF, fuse_layers
from svs.separation.backends.inference_copy import fold_batch_norms
from tests.models.networks import layers, narrow, signature
from tests.programs import program
from tests.separation.fake_models import perturbed, separator_of

pytestmark = pytest.mark.skipif(not torch.cpu.get_capabilities().get("avx2"), reason="the kernels need AVX2")


@pytest.fixture(autouse=True)
def seeded_and_compiled():
    program("gcc")
    torch.manual_seed(0)


def fused(layer):
    folded = fold_batch_norms(nn.Sequential(layer))
    fuse_layers(folded)
    return folded[0]


@pytest.mark.parametrize("layout", [torch.channels_last, torch.contiguous_format])
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: conv_layer(16, 24, (3, 3)), FusedDense),
        (lambda: Dense(16, 8, 2, (1, 3)), FusedDense),
        (lambda: Dense(16, 8, 4, (3, 3)), FusedDense),
        (lambda: Dense(16, 24, 5, (3, 3)), FusedDense),
        (lambda: TDF(16, 37, 2), FusedTDF),
        (lambda: TDF(16, 37, 2, bias=False), FusedTDF),
        (lambda: TDF(16, 37, None), FusedTDF),
        (lambda: Dense(16, 12, 2, (3, 3)), Dense),
        (lambda: Dense(16, 8, 2, (5, 5)), Dense),
    ],
)
def test_a_fused_layer_computes_the_same_and_leaves_its_input(make, kind, layout):
    layer = perturbed(make())
    x = torch.randn(3, 16, 7, 37).contiguous(memory_format=layout)
    given = x.clone()
    expected = copy.deepcopy(layer).double()(x.double())
    replacement = fused(layer)
    assert type(replacement) is kind
    assert (replacement(x) - expected).norm() < 2e-5 * expected.norm()
    assert torch.equal(x, given)


def test_the_fused_relu_hides_no_nan():
    x = torch.randn(1, 8, 4, 4)
    x[0, 0, 0, 0] = torch.nan
    assert fused(Dense(8, 8, 2, (3, 3)))(x).isnan().any()


def test_an_input_of_other_channels_is_refused():
    with pytest.raises(RuntimeError, match="do not fit"):
        fused(conv_layer(16, 8, (3, 3)))(torch.randn(1, 8, 4, 4))


@pytest.mark.parametrize("wins", [True, False])
def test_a_separator_fuses_its_copy_where_the_kernels_win(wins, monkeypatch):
    monkeypatch.setattr(library, "are_faster", lambda *_: wins)
    model = narrow("unet-small", signature(8000), width=8)
    network = separator_of(model, backend="torch", precision="fp32").backend.network
    assert bool(layers(network, FusedDense)) == bool(layers(network, FusedTDF)) == wins
    assert not layers(model, FusedDense)

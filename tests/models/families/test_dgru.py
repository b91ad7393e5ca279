import pytest
import torch
from torch import nn

from svs.models.checkpointing import CheckpointedSequential
from svs.models.families.dgru import DilatedGRU
from svs.models.folder import load_model, model_digest, save_model
from svs.models.provenance import Provenance
from tests.commands import svs
from tests.models.networks import layers, narrow, noise, record_io, signature, skeleton
from tests.songs import FOUR_STEMS


def step_by_step(gru, inputs, k, suffix=""):
    """Section 2.1 of the paper, for a list of `(batch, width)` frames."""
    names = ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
    (w_ir, w_iz, w_in), (w_hr, w_hz, w_hn), (b_ir, b_iz, b_in), (b_hr, b_hz, b_hn) = (
        getattr(gru, f"{name}_l0{suffix}").chunk(3) for name in names
    )
    states = []
    for t, x in enumerate(inputs):
        h = states[t - k] if t >= k else torch.zeros(len(x), gru.hidden_size)
        r = torch.sigmoid(x @ w_ir.T + b_ir + h @ w_hr.T + b_hr)
        z = torch.sigmoid(x @ w_iz.T + b_iz + h @ w_hz.T + b_hz)
        n = torch.tanh(x @ w_in.T + b_in + r * (h @ w_hn.T + b_hn))
        states.append((1 - z) * n + z * h)
    return torch.stack(states, dim=-1)


@pytest.mark.parametrize("frames", [1, 3, 12, 13, 23])
@pytest.mark.parametrize("dilation", [1, 2, 3, 8])
def test_the_dilated_gru_equals_the_papers_equations_in_one_call(dilation, frames):
    torch.manual_seed(0)
    layer, x = DilatedGRU(6, dilation), 10 * noise(3, 6, frames)
    forwards = step_by_step(layer.gru, x.unbind(-1), dilation)
    backwards = step_by_step(layer.gru, x.unbind(-1)[::-1], dilation, "_reverse").flip(-1)
    calls = record_io(layer.gru)
    torch.testing.assert_close(layer(x), torch.cat([forwards, backwards], dim=1))
    assert len(calls) == 1


def test_the_layers_are_those_of_table_1():
    model = skeleton("dgru", signature(stems=FOUR_STEMS))
    assert (model.stft.n_fft, model.stft.hop, model.chunk_samples) == (4096, 1024, 20 * 44_100)
    convolutions = layers(model, nn.Conv1d)
    assert [(*conv.weight.shape, *conv.dilation, conv.groups) for conv in convolutions] == [
        (2048, 2049, 3, 1, 1),
        (2048, 64, 3, 2, 32),
        (2048, 64, 3, 4, 32),
        (2048, 64, 3, 8, 32),
        (4 * 2049, 2048, 3, 1, 1),
    ]
    assert all(nn.utils.parametrize.is_parametrized(conv, "weight") for conv in convolutions)
    assert len(layers(model, nn.LeakyReLU)) == 5
    recurrent = [block.first for block in model.blocks]
    found = [(r.dilation, r.gru.input_size, 2 * r.gru.hidden_size, r.gru.bidirectional) for r in recurrent]
    assert found == [(2, 2048, 2048, True)] * 3


@pytest.mark.parametrize(
    ("kind", "wiring"),
    [
        ("dgru-dgconv", lambda x, gru, conv: x + gru(x) + conv(gru(x))),
        ("dense", lambda x, gru, conv: x + (x + gru(x)) + conv(x + gru(x))),
        ("residual", lambda x, gru, conv: (x + gru(x)) + conv(x + gru(x))),
        ("dgconv-dgru", lambda x, gru, conv: x + conv(x) + gru(conv(x))),
    ],
)
def test_each_block_design_is_wired_as_described(kind, wiring):
    block, x = narrow("dgru", block=kind).blocks[0], noise(2, 64, 9)
    (gru,), (conv,) = layers(block, DilatedGRU), layers(block, nn.Conv1d)
    torch.testing.assert_close(block(x), wiring(x, gru, lambda y: nn.functional.leaky_relu(conv(y))))


def test_the_other_ablations_are_settings():
    plain = skeleton("dgru", block="conv-dgconv")
    assert not layers(plain, nn.GRU)
    assert [block.first[0].weight.shape for block in plain.blocks] == [(2048, 2048, 1)] * 3
    assert [gru.dilation for gru in layers(skeleton("dgru", gru_dilation=[2, 4, 8]), DilatedGRU)] == [2, 4, 8]
    assert [block.second[0].dilation[0] for block in skeleton("dgru", depth=4).blocks] == [2, 4, 8, 16]
    baseline = skeleton("dgru-baseline").blocks
    assert [(type(block), block[0].dilation[0]) for block in baseline] == [
        (CheckpointedSequential, d) for d in (2, 4, 8)
    ]


def test_input_and_target_are_log_magnitudes_and_the_phase_is_the_mixtures():
    model, mixture = narrow("dgru", signature(stems=["vocals", "drums"])), noise(1, 2, 9000)
    targets, calls = torch.stack([0.25 * mixture, 0.75 * mixture], dim=1), record_io(model.first)
    ideal = model.stft(targets).abs().log1p()[0].transpose(0, 1).flatten(1, 2)
    model.last.register_forward_hook(lambda *_: ideal)
    torch.testing.assert_close(model(mixture), targets)
    torch.testing.assert_close(calls[0][0], model.stft(mixture)[0].abs().log1p())
    torch.testing.assert_close(model.native_loss(mixture, 0 * targets), ideal.square().mean())


@pytest.mark.parametrize("count", [0, 2])
def test_truncating_keeps_the_first_blocks_and_their_weights(count, tmp_path):
    model, mixture = narrow("dgru", gru_dilation=[1, 2, 4]).eval(), noise(1, 2, 9000)
    model.provenance = Provenance(trained_on=["a song"], synthetic=True, valid_sdr=6.0)
    save_model(model, tmp_path / "whole")
    done = svs("models", "truncate", "whole", "--blocks", count, "--out", "cut", "--json")
    cut = load_model(tmp_path / "cut")
    assert done.json["parameters"] == cut.count_parameters() < model.count_parameters()
    assert (cut.provenance.trained_on, cut.provenance.synthetic) == (["a song"], True)
    assert cut.provenance.valid_sdr is None
    assert model_digest(model) in cut.provenance.origin
    for block in model.blocks[count:]:
        block.register_forward_hook(lambda _, inputs, output: inputs[0])
    assert torch.equal(cut(mixture), model(mixture))


@pytest.mark.parametrize(
    ("preset", "blocks", "out", "cause"),
    [
        ("dgru", 4, "cut", "has 3 blocks"),
        ("dgru", 1, "whole", "would replace the model with a part"),
        ("dgru-baseline", 1, "cut", "without skip connections"),
        ("tdc-3", 1, "cut", "needs all its blocks"),
    ],
)
def test_what_cannot_be_truncated_is_refused(preset, blocks, out, cause, tmp_path):
    model = narrow(preset)
    save_model(model, tmp_path / "whole")
    assert cause in svs("models", "truncate", "whole", "--blocks", blocks, "--out", out, status=2).err
    assert not (tmp_path / "cut").exists()
    assert model_digest(load_model(tmp_path / "whole")) == model_digest(model)

"""BS-RoFormer, Mel-Band RoFormer, MDX23C and SCNet, in what MSST's reference outputs do not cover."""

from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from svs.audio.stft import STFT, ReflectedSTFT
from svs.errors import UserError
from svs.models.band_split import Attention, Norm
from svs.models.msst_model import AS_PUBLISHED, trimmed_mse
from svs.models.recurrent import LSTM
from svs.separation.backends.onnx_export import export_onnx
from svs.separation.backends.openvino_runtime import OpenVinoGraph, read_graph
from svs.separation.backends.selection import pick_backend
from svs.settings.schema import SeparateSettings
from tests.models.networks import decibels, layers, narrow, noise, record_io, signature, tiny

TWO_STEMS = signature(8000, stems=["vocals", "drums"])


@pytest.mark.parametrize(
    ("hop", "length", "hann", "normalized"),
    [(50, 256, True, False), (50, 151, True, True), (220, 240, False, True)],
)
def test_the_reflected_transform_and_its_inverse_are_pytorchs(hop, length, hann, normalized):
    stft, audio = ReflectedSTFT(STFT(256, hop), length, hann, normalized), noise(1, 2, 1210)
    window = torch.hann_window(length) if hann else torch.ones(length)
    options = {
        "n_fft": 256,
        "hop_length": hop,
        "win_length": length,
        "window": window,
        "normalized": normalized,
    }
    spectrum = torch.stft(audio[0], **options, return_complex=True)
    torch.testing.assert_close(stft(audio)[0], spectrum)
    masked = spectrum * noise(*spectrum.shape)
    torch.testing.assert_close(stft.inverse(masked, 1210), torch.istft(masked, **options, length=1210))


def test_the_norm_brings_a_very_quiet_band_to_full_level():
    band = noise(3, 8)
    torch.testing.assert_close(Norm(8)(1e-9 * band), band / band.square().mean(1, keepdim=True).sqrt())


def test_with_skip_connections_a_block_takes_the_last_output_and_all_earlier_ones():
    model = tiny("bs-roformer", depth=3, skip_connections=True)
    calls = record_io(*model.network.blocks)
    model(noise(1, 2, 999))
    (_, first), (into_second, second), (into_third, _) = calls
    torch.testing.assert_close(into_second, 2 * first)
    torch.testing.assert_close(into_third, first + 2 * second)


@pytest.mark.parametrize(
    ("block", "along_time", "along_bands"),
    [
        ("attention", Attention, Attention),
        ("lstm", LSTM, LSTM),
        ("attention-lstm", Attention, LSTM),
        ("lstm-attention", LSTM, Attention),
    ],
)
def test_block_chooses_the_layer_along_time_and_the_one_along_bands(block, along_time, along_bands):
    model = tiny("mel-band-roformer", block=block, depth=2, mel_bands=7)
    found = layers(model, Attention | LSTM)
    calls = record_io(*found)
    model(noise(1, 2, 640))
    assert [type(layer) for layer in found] == [along_time, along_bands] * 2
    assert [given.shape[1] for given, _ in calls] == [11, 7] * 2


def test_attention_runs_in_the_fused_kernel():
    model, mixture = tiny("bs-roformer").eval(), noise(1, 2, 999)
    with sdpa_kernel(SDPBackend.MATH):
        expected = model(mixture)
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        assert decibels(model(mixture).detach(), expected.detach()) > 100


def test_the_roformer_loss_is_l1_plus_complex_stft_distances():
    model = tiny("bs-roformer", TWO_STEMS, loss_windows=[512, 128], loss_hop=50, loss_weight=0.5).eval()
    mixture, targets = noise(1, 2, 999), noise(1, 2, 2, 999, seed=1)
    estimates = model(mixture)
    expected = (estimates - targets).abs().mean()
    for n_fft, window in [(512, 512), (256, 128)]:
        ours, theirs = (
            torch.stft(audio.flatten(0, 2), n_fft, 50, window, torch.hann_window(window), return_complex=True)
            for audio in (estimates, targets)
        )
        expected = expected + 0.5 * (ours - theirs).abs().mean()
    torch.testing.assert_close(model.native_loss(mixture, targets), expected)


def test_the_trimmed_loss_drops_each_stems_worst_example_unless_it_is_the_only_one():
    errors = torch.tensor([[1.0, 5.0], [2.0, 4.0], [3.0, 1.0]])[..., None, None]
    assert trimmed_mse(errors, 0 * errors, 0.95) == pytest.approx((1 + 4 + 16 + 1) / 6)
    assert trimmed_mse(errors[:1], 0 * errors[:1], 0.95) == (1 + 25) / 2


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("bs-roformer", {"attention_dropout": 0.1, "feed_forward_dropout": 0.1}),
        ("mel-band-roformer", {"block": "lstm"}),
        ("mdx23c", {}),
        ("scnet", {}),
    ],
)
def test_gradient_checkpointing_keeps_less_and_gives_the_same_gradients(family, changes):
    def step(enabled):
        model, kept = tiny(family, **changes), []
        model.set_gradient_checkpointing(enabled)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.nbytes) or t, lambda t: t):
            planes = model.network(noise(1, model.planes, model.bins.stop, 64))
        planes.square().mean().backward()
        return sum(kept), [parameter.grad for parameter in model.parameters()]

    (plain_bytes, plain), (checkpointed_bytes, checkpointed) = step(False), step(True)
    assert checkpointed_bytes < 0.6 * plain_bytes
    torch.testing.assert_close(checkpointed, plain)


def test_a_model_without_a_block_to_checkpoint_says_so():
    model = narrow("unet-small")
    model.network = nn.Identity()
    with pytest.raises(UserError, match="no gradient checkpointing"):
        model.set_gradient_checkpointing(True)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bs-roformer", "mel-band-roformer", "mdx23c", "scnet"])
def test_a_published_network_runs_in_bf16_in_openvino_and_as_onnx(family):
    model = tiny(family, TWO_STEMS, **AS_PUBLISHED).eval().requires_grad_(False)
    mixtures = noise(2, 2, model.chunk_samples)
    expected = model(mixtures)
    with torch.autocast("cpu", torch.bfloat16):
        assert decibels(model(mixtures), expected) > 25

    settings = SeparateSettings(backend="openvino", precision="fp32")
    backend = pick_backend(model, settings, torch.device("cpu"), None)
    assert backend.name == "openvino"
    assert decibels(backend(mixtures), expected) > 80

    export_onnx(model, Path("model.onnx"))
    graph = OpenVinoGraph(read_graph(Path("model.onnx").read_bytes()), torch.float32)
    assert decibels(graph(mixtures), expected) > 80
    assert graph(0 * mixtures).isfinite().all()


@pytest.mark.slow
def test_the_additions_run_in_bf16_and_as_onnx():
    model = tiny("mel-band-roformer", block="lstm-attention").eval().requires_grad_(False)
    export_onnx(model, Path("model.onnx"))
    mixture = noise(1, 2, model.chunk_samples)
    assert (
        decibels(
            OpenVinoGraph(read_graph(Path("model.onnx").read_bytes()), torch.float32)(mixture), model(mixture)
        )
        > 60
    )
    with torch.autocast("cpu", torch.bfloat16):
        found = model(mixture)
    assert decibels(found, model(mixture)) > 25

import pytest
import torch
from torch import nn

from tests.models.networks import layer_types, layers, narrow, noise, record_io, signature, skeleton

MONO = signature(channels=1)
WIDTHS = [16, 32, 64, 128, 256]


def test_intermediate_shapes_and_the_loss_match_the_paper():
    model = narrow("ynet", MONO).eval()
    assert (model.chunk_samples, model.stft.n_fft, model.stft.hop) == (67_072, 2048, 512)
    mixture, vocals = noise(1, 1, 67_072), noise(1, 1, 1, 67_072, seed=1)
    encoded, decoded, masks = (
        record_io(*model.encoders.values()),
        record_io(*model.decoder.layers),
        record_io(model.activation),
    )
    with torch.no_grad():
        loss = model.native_loss(mixture, vocals)

    sizes = [(1024, 128), (512, 64), (256, 32), (128, 16), (64, 8), (32, 4)]
    assert [image.shape for image, _ in encoded] == [(1, 1, 1024, 128)] * 2
    assert [[x.shape[2:] for x in outputs] for _, outputs in encoded] == [sizes] * 2
    assert [x.shape[2:] for _, x in decoded] == sizes[-2::-1]

    mixed, wanted = (
        torch.stft(x.flatten(), 2048, 512, window=torch.hann_window(2048), center=False, return_complex=True)
        for x in (mixture, vocals)
    )
    torch.testing.assert_close(encoded[0][0][0, 0], mixed[:1024].abs())
    torch.testing.assert_close(loss, (masks[0][1] * mixed[:1024].abs() - wanted[:1024].abs()).square().mean())


def test_the_learnable_spectrogram_is_five_sets_of_dilated_convolutions():
    learnable, audio = narrow("ynet", MONO).learnable, noise(2, 4096)
    assert [filters.weight.shape for filters in learnable.sets] == [
        (n, 2048) for n in (512, 256, 128, 64, 64)
    ]
    convolved = [
        nn.functional.conv1d(audio[:, None], filters.weight[:, None], filters.bias, 512, 1024 * rate, rate)
        for filters, rate in zip(learnable.sets, (1, 2, 4, 8, 16), strict=True)
    ]
    torch.testing.assert_close(learnable(audio)[:, 0], nn.functional.leaky_relu(torch.cat(convolved, dim=1)))


@pytest.mark.parametrize(("branch", "activation"), [("spectrogram", "ReLU"), ("waveform", "LeakyReLU")])
def test_each_encoder_has_the_papers_layers(branch, activation):
    encoder = skeleton("ynet").encoders[branch]
    for dilation, (layer, width) in enumerate(zip(encoder.layers, WIDTHS, strict=True), start=1):
        assert layer_types(layer) == ["BatchNorm2d", "Conv2d", activation, "Conv2d", activation]
        found = [(conv.out_channels, conv.kernel_size, conv.dilation[0]) for conv in layers(layer, nn.Conv2d)]
        assert found == [(width, (3, 3), dilation)] * 2
    assert layer_types(encoder.down) == ["MaxPool2d", "Dropout"]


def test_the_core_and_the_decoder_have_the_papers_layers():
    model = skeleton("ynet")
    decoder = model.decoder
    assert layer_types(decoder.core) == ["Conv2d", "ReLU", "Conv2d", "BatchNorm2d", "ReLU"]
    assert decoder.core[0].in_channels == 256 + 256
    for layer, width in zip(decoder.layers, WIDTHS[::-1], strict=True):
        assert layer_types(layer) == ["Conv2d", "ReLU", "Conv2d", "ReLU", "BatchNorm2d"]
        # The layer before, and a skip connection from each encoder.
        assert layer[0].weight.shape == (width, 2 * width + width + width, 3, 3)
        assert layer[2].weight.shape == (width, width, 3, 3)
    assert decoder.last.weight.shape == (1, 16, 1, 1)
    assert isinstance(model.activation, nn.Hardtanh)


def test_each_baseline_has_one_branch():
    assert list(skeleton("ynet-unet").encoders) == ["spectrogram"]
    assert list(skeleton("ynet-learned").encoders) == ["waveform"]


def constant(model, value):
    nn.init.zeros_(model.decoder.last.weight)
    nn.init.constant_(model.decoder.last.bias, value)
    return model.eval()


@pytest.mark.parametrize(
    ("activation", "value", "mask"),
    [("hardtanh", 2, 1), ("hardtanh", -1, 0), ("sigmoid", 0, 0.5), ("relu", 2, 2), ("threshold", 0.05, 0)],
)
def test_the_final_activation_makes_the_mask(activation, value, mask):
    model = constant(narrow("ynet-unet", MONO, activation=activation), value)
    mixture = (torch.hann_window(6000) * torch.sin(0.1 * torch.arange(6000)))[None, None]
    torch.testing.assert_close(model(mixture)[:, 0], mask * mixture, atol=1e-4, rtol=0)


def test_direct_output_is_the_magnitude_itself():
    model = constant(narrow("ynet-learned", MONO), 3)
    assert model.native_loss(noise(1, 1, 6000), torch.zeros(1, 1, 1, 6000)).item() == pytest.approx(9)

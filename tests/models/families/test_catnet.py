import math

import pytest
import torch
from torch import nn

from tests.models.networks import layer_types, layers, narrow, noise, record_io, skeleton

WIDTHS = [32, 64, 128, 256, 512, 1024]


def test_the_stft_and_chunk_size_match_the_paper():
    model = narrow("catnet")
    assert (model.stft.n_fft, model.stft.hop, model.chunk_samples) == (2048, 441, 3 * 44_100)
    assert torch.equal(model.stft.window, torch.hann_window(2048))


@pytest.mark.parametrize(("name", "kernel", "scale"), [("unet", (3, 3), (2, 2)), ("wavunet", (1, 3), (1, 4))])
def test_each_branch_has_the_papers_layers(name, kernel, scale):
    branch = getattr(skeleton("catnet"), name)
    for blocks, widths in ((branch.encoders, WIDTHS), (branch.decoders, WIDTHS[::-1])):
        for block, width in zip(blocks, widths, strict=True):
            assert layer_types(block) == ["Conv2d", "BatchNorm2d", "ReLU"] * 2
            assert [(c.out_channels, c.kernel_size) for c in layers(block, nn.Conv2d)] == [
                (width, kernel)
            ] * 2
    assert (type(branch.pool), branch.pool.kernel_size) == (nn.AvgPool2d, scale)
    assert [up.stride for up in layers(branch, nn.ConvTranspose2d)] == [scale] * 6
    assert [layers(block, nn.Conv2d)[0].in_channels for block in branch.decoders] == [
        2 * w for w in WIDTHS[::-1]
    ]


def test_the_spectrogram_is_upsampled_by_3_by_3_kernels():
    assert {up.kernel_size for up in layers(skeleton("catnet").unet, nn.ConvTranspose2d)} == {(3, 3)}


def test_the_output_is_the_sum_of_the_branches_and_the_loss_its_mean_error():
    model, mixture, targets = narrow("catnet").eval(), noise(1, 2, 5000), noise(1, 1, 2, 5000, seed=1)
    total = 0
    for preset in ("catnet-unet", "catnet-wavunet"):
        branch = narrow(preset).eval()
        assert not branch.load_state_dict(model.state_dict(), strict=False).missing_keys
        total = total + branch(mixture)
    torch.testing.assert_close(model(mixture), total)
    torch.testing.assert_close(model.native_loss(mixture, targets), (total - targets).abs().mean())


def test_the_spectrogram_branch_masks_the_magnitudes_and_keeps_the_phase():
    model, mixture = narrow("catnet-unet", objective="spectrogram").eval(), noise(1, 2, 5000)
    nn.init.zeros_(model.unet.last.weight)
    nn.init.constant_(model.unet.last.bias, math.log(3))  # a mask of 3/4
    calls, magnitudes = record_io(model.unet), model.stft(mixture).abs()
    torch.testing.assert_close(model(mixture)[:, 0], 0.75 * mixture)
    torch.testing.assert_close(calls[0][0], magnitudes)
    # The opposite phase is no error to a loss on spectrograms.
    torch.testing.assert_close(model.native_loss(mixture, -mixture[:, None]), 0.25 * magnitudes.mean())


def test_the_stft_and_its_gradient_match_the_papers_convolutional_stft():
    stft, audio = narrow("catnet-unet").stft, noise(1, 1, 4410).requires_grad_()
    angles = -2 * math.pi / 2048 * torch.outer(torch.arange(1025).double(), torch.arange(2048).double())
    real, imaginary = (
        nn.functional.conv1d(audio, (part(angles).float() * stft.window)[:, None], stride=441, padding=1024)
        for part in (torch.cos, torch.sin)
    )
    ours, theirs = stft(audio)[:, 0], torch.complex(real, imaginary)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)
    gradients = [torch.autograd.grad(spectrum.abs().square().mean(), audio)[0] for spectrum in (ours, theirs)]
    torch.testing.assert_close(*gradients)

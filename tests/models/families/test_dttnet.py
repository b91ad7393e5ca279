import torch
from torch import nn

from tests.models.networks import layers, narrow, noise, record_io, skeleton


def test_the_layers_have_the_published_sizes():
    model = skeleton("dttnet")
    network = model.network
    assert (model.stft.n_fft, model.stft.hop, model.chunk_samples) == (6144, 1024, 255 * 1024)
    assert layers(network.first, nn.Conv2d)[0].weight.shape == (32, 4, 1, 1)
    blocks = [*network.encoders, network.middle[0]]
    for block, width, bins in zip(blocks, (32, 64, 96), (2048, 1024, 512), strict=True):
        assert [conv.weight.shape for conv in layers(block, nn.Conv2d)] == [(width, width, 3, 3)] * 7
        tdf = [(linear.in_features, linear.out_features, linear.bias) for linear in layers(block, nn.Linear)]
        assert tdf == [(bins, bins // 8, None), (bins // 8, bins, None)]
    sweeps = network.middle[1].sweeps
    found = [
        (s.norm.num_groups, s.lstm.input_size, s.lstm.hidden_size, s.project.in_features) for s in sweeps
    ]
    assert found == [(3, 48, 96, 192)] * 8


def test_lstms_run_along_time_then_frequency_and_skip_connections_multiply():
    model = narrow("dttnet", bins=64).eval()
    network = model.network
    sweeps = record_io(*layers(network, nn.LSTM))
    joined = record_io(network.encoders[0], network.ups[0], network.decoders[0])
    model(noise(1, 2, 19 * 1024))
    heads, frames, bins, width = 2, 20 // 4, 64 // 4, 12 // 2
    assert [x.shape for x, _ in sweeps] == [(heads * bins, frames, width), (heads * frames, bins, width)] * 4
    (_, skip), (_, upsampled), (product, _) = joined
    torch.testing.assert_close(product, upsampled * skip)


def test_only_the_lowest_bins_pass():
    model = narrow("dttnet", bins=64, output="mask").eval()
    nn.init.zeros_(model.network.last.weight)
    model.network.last.bias.data = torch.tensor([1.0, 0.0, 0.5, 0.0])  # real and imaginary, left and right
    low, high = (torch.hann_window(9000) * torch.sin(pitch * torch.arange(9000)) for pitch in (0.03, 1.0))
    estimate = model((low + high).expand(1, 2, -1))[0, 0]
    torch.testing.assert_close(estimate, torch.stack([low, low / 2]), atol=1e-3, rtol=0)

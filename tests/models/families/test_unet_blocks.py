import pytest
import torch

from svs.audio.stft import STFT
from svs.errors import UserError
from svs.models.bands import Bands, Fold, Unfold
from svs.models.blocks import Dense
from svs.models.factory import build_model, build_without_weights
from svs.models.spectral import phase_steps
from tests.models.networks import noise, record_io, signature
from tests.songs import RATE, song

BLOCKS = ["tdf", "tdc", "tfc", "tfc-tdf", "tdc-rnn"]
CASES = [*((block, depth) for block in BLOCKS for depth in (3, 5, 7)), (["tdc", "tfc-tdf", "tdc-rnn"], 5)]


def unet(block, depth):
    torch.manual_seed(0)
    section = {"family": "unet", "block": block, "depth": depth, "width": 6, "layers": 2, "bands": None}
    return build_model(section | {"n_fft": 64, "hop": 32, "frames": 16}, signature(RATE, 1))


@pytest.mark.parametrize(("block", "depth"), CASES, ids=str)
def test_every_block_keeps_its_shape(block, depth):
    model = unet(block, depth)
    calls = record_io(*model.network.encoders, model.network.middle, *model.network.decoders)
    assert model(noise(2, 1, 777)).shape == (2, 1, 1, 777)
    assert len(calls) == depth
    assert all(y.shape == (2, 6, *x.shape[2:]) for x, y in calls)


@pytest.mark.parametrize(("block", "depth"), CASES, ids=str)
def test_every_block_can_overfit_a_chunk(block, depth):
    model = unet(block, depth)
    vocals, backing = (torch.from_numpy(stem[None, :, : model.chunk_samples]) for stem in song(0).values())
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(200):
        error = (model(vocals + backing)[:, 0] - vocals).square().sum() / vocals.square().sum()
        if error < 10**-1.5:  # 15 dB; no gain applied to the mixture gets much past 3
            break
        optimizer.zero_grad()
        error.backward()
        optimizer.step()
    assert error < 10**-1.5


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5])
def test_a_dense_block_equals_its_layers_joined_one_by_one(count):
    block, x = Dense(5, 3, count, (3, 3)), noise(2, 5, 6, 7)
    found = block(x)
    for layer in block.layers:
        x = torch.cat([expected := layer(x), x], dim=1)
    torch.testing.assert_close(found, expected)


def test_each_folded_band_column_depends_only_on_its_own_bins():
    fold, unfold = Fold(2, 3, Bands(16, [1, 2, 4])), Unfold(3, 2, Bands(16, [1, 2, 4]))
    reach = torch.autograd.functional.jacobian(lambda x: unfold(fold(x)), noise(1, 2, 1, 17))
    sizes = [1, 1, 1, 1, 2, 2, 4, 4]
    expected = torch.block_diag(*(torch.ones(size, size) for size in sizes), torch.zeros(1, 1))
    assert torch.equal(reach[0, 0, 0, :, 0, 1, 0] != 0, expected.bool())


@pytest.mark.parametrize("bands", [[3], [1, 1, 1, 1, 1, 1, 1], [1, 16]])
def test_bands_that_do_not_fit_the_bins_are_refused(bands):
    with pytest.raises(UserError, match=r"cannot be (taken|halved)"):
        build_without_weights({"family": "unet", "n_fft": 64, "bands": bands})


def test_phase_steps_encode_frequency_offset_regardless_of_initial_phase():
    stft, time = STFT(256, 64), torch.arange(2048)
    tones = torch.stack([torch.cos(2 * torch.pi * 21.25 / 256 * time + start) for start in (0, 1)])
    magnitude, real, imaginary = phase_steps(stft(tones[:, None]), torch.ones(()), 0.3, stft)[:, :3, 21, 8].T
    assert torch.atan2(imaginary, real).tolist() == pytest.approx(
        [2 * torch.pi * 0.25 * 64 / 256] * 2, abs=1e-3
    )
    torch.testing.assert_close(torch.hypot(real, imaginary), magnitude)
    between_channels = phase_steps(stft(tones[None]), torch.ones(()), 0.3, stft)[0, -2:, 21, 8]
    assert torch.atan2(*between_channels.flip(0)) == pytest.approx(1, abs=1e-3)

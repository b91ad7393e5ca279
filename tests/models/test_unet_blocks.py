import pytest
import torch

from svs.models.catalog import build_model
from tests.models.networks import noise, signature, watch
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
    calls = watch(*model.network.encoders, model.network.middle, *model.network.decoders)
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

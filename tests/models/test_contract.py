"""The contract that every model family must satisfy."""

import pytest
import torch

from svs.errors import UserError
from svs.models.factory import build_without_weights, families, presets
from svs.models.unet_block import BLOCKS
from svs.testing import check_block, check_family
from svs.testing.models import check_round_trip, check_shapes
from tests.models.networks import built, layers, narrow, noise, signature

SMALL = [name for name in presets() if name.endswith("-small")]
# Too slow to run at full width here. `exchange/test_msst.py` checks their shapes at that width.
HUGE = {"bs-roformer", "mel-band-roformer", "mdx23c", "scnet-xl"}


def assert_learns(model, mixture, targets):
    loss = model.train().native_loss(mixture, targets)
    assert loss.dtype == torch.float32
    with torch.autocast("cpu", enabled=False):
        loss.backward()
    for name, parameter in model.named_parameters():
        assert parameter.grad is not None, name
        assert parameter.grad.isfinite().all(), name
        # Batch norm cancels a bias before it, which then rightly has no gradient.
        assert parameter.grad.any() or "bias" in name, name


def slow_unless_small(names):
    """`make test` tries one preset of each family."""
    return [pytest.param(name, marks=[] if name in SMALL else [pytest.mark.slow]) for name in names]


@pytest.mark.parametrize("preset", slow_unless_small(presets()))
@pytest.mark.parametrize(("channels", "rate"), [(1, 16_000), (2, 44_100)])
def test_every_preset_keeps_the_contract(preset, channels, rate):
    model = narrow(preset, signature(rate, channels))
    for norm in layers(model, torch.nn.BatchNorm2d):
        norm.momentum = 1.0  # one step then leaves statistics worth saving
    length = min(model.chunk_samples, 18_000) | 1
    assert_learns(model, noise(1, channels, length), noise(1, 1, channels, length, seed=1))

    check_shapes(model)
    check_round_trip(model)


@pytest.mark.slow
@pytest.mark.parametrize("preset", sorted(set(presets()) - HUGE))
@pytest.mark.parametrize(("channels", "rate"), [(2, 16_000), (1, 44_100)])
def test_every_preset_separates_at_its_full_width(preset, channels, rate):
    with torch.inference_mode():
        estimates = built(preset, signature(rate, channels)).eval()(noise(1, channels, 4097))
    assert (estimates.shape, estimates.dtype) == ((1, 1, channels, 4097), torch.float32)
    assert estimates.isfinite().all()
    assert estimates.any()


def test_every_family_has_a_small_preset():
    assert {f"{family}-small" for family in families()} == set(SMALL)


@pytest.mark.parametrize("preset", slow_unless_small([*SMALL, "ynet-learned", "dgru", "dttnet"]))
def test_training_in_bf16_survives_a_silent_sample(preset):
    model = narrow(preset, signature(8000, stems=["vocals", "drums"]))
    mixture = noise(2, 2, 8001) * torch.tensor([1.0, 0.0])[:, None, None]
    with torch.autocast("cpu", torch.bfloat16):
        assert model(mixture).dtype == torch.float32
        assert_learns(model, mixture, torch.stack([0.7 * mixture, 0.3 * mixture], dim=1))


@pytest.mark.parametrize("preset", SMALL)
def test_samples_in_a_batch_are_independent(preset):
    model = narrow(preset, signature(8000, stems=["vocals", "drums", "bass"])).eval()
    mixtures = noise(2, 2, 3001)
    with torch.inference_mode():
        torch.testing.assert_close(model(mixtures), torch.cat([model(mixture[None]) for mixture in mixtures]))


@pytest.mark.slow
@pytest.mark.parametrize("preset", SMALL)
def test_every_family_passes_the_check_that_plug_ins_get(preset):
    model = narrow(preset, signature(8000))
    check_family(type(model), model.config.model_dump(), sample_rate=8000)


@pytest.mark.slow
@pytest.mark.parametrize("name", BLOCKS.builtins)
def test_every_block_passes_the_check_that_plug_ins_get(name):
    check_block(BLOCKS.load(name))


# Demucs adds a constant to the level that it divides by, and is given standardised songs.
@pytest.mark.parametrize("preset", [name for name in SMALL if name != "htdemucs-small"])
def test_small_presets_are_equivariant_to_input_gain(preset):
    model, mixture = narrow(preset, signature(8000)).eval(), noise(1, 2, 3001)
    with torch.inference_mode():
        torch.testing.assert_close(model(mixture / 64) * 64, model(mixture), atol=1e-4, rtol=1e-3)
        assert model(0 * mixture).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"family": "catnet", "objective": "spectrogram"}, "set branches to spectrogram"),
        ({"family": "catnet", "depth": 10}, "cannot be halved"),
        ({"family": "catnet", "n_fft": 512, "hop": 441}, "overlap by half"),
        ({"family": "ynet", "output": "direct"}, "use activation relu"),
        ({"family": "ynet", "n_fft": 64, "depth": 5}, "cannot be halved"),
        ({"family": "ynet", "n_fft": 16, "depth": 1}, "needs 16 bins"),
        ({"family": "dgru", "width": 100, "groups": 32}, "does not divide"),
        ({"family": "dgru", "depth": 3, "gru_dilation": [2, 4]}, "a list of 3"),
        ({"family": "dgru", "block": "residul"}, "Did you mean 'residual'"),
        ({"family": "dttnet", "depth": 4}, "odd depth"),
        ({"family": "dttnet", "heads": 5}, "do not divide"),
        ({"family": "dttnet", "n_fft": 1024, "bins": 2048}, "have 512 bins"),
        ({"family": "dttnet", "bins": 250}, "cannot be halved"),
        ({"family": "bs-roformer", "band_sizes": [500, 500]}, "add up to 1000 bins"),
        ({"family": "bs-roformer", "n_fft": 64}, "too few to split"),
        ({"family": "bs-roformer", "window_length": 4096}, "at most n_fft"),
        ({"family": "bs-roformer", "window_length": 256}, "leave samples out"),
        ({"family": "bs-roformer", "standardize": True}, "chunking to msst"),
        ({"family": "mel-band-roformer", "n_fft": 128, "mel_bands": 60}, "hold no bin"),
        ({"family": "mdx23c", "depth": 7}, "cannot be scaled down"),
        ({"family": "mdx23c", "bins": 4096}, "have 1025 bins"),
        ({"family": "mdx23c", "norm": "group", "groups": 5}, "do not divide"),
        ({"family": "scnet", "depth": 3}, "multiple of 2"),
        ({"family": "scnet", "band_shares": [0.5, 0.6, 0.1]}, "cannot be compressed"),
    ],
)
def test_an_impossible_model_is_refused_without_building_it(section, cause):
    with pytest.raises(UserError, match=cause):
        build_without_weights(section)

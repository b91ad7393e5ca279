"""The U-Net's defaults follow the audio, and what format 1 stored does not."""

from pathlib import Path
from unittest import mock

import pytest
import torch

from svs.audio.stft import STFT
from svs.compat.defaults import with_earlier_defaults
from svs.data.versions.index import open_version
from svs.models.bands import Bands, apply_mask, mask_features
from svs.models.factory import with_model_defaults
from svs.models.folder import describe, load_model, save_model
from svs.settings.layers import with_overrides
from svs.steps import train as step
from svs.steps.configure import configure
from svs.steps.prepare import prepare
from svs.training.learner import Learner
from tests.models.networks import built, narrow, noise, signature
from tests.songs import write_source
from tests.tiny import tiny

RELEASED_CPU_AUGMENT = {
    **{"remix": 1.0, "gain_db": 6.0, "mix_audio": 0.0, "channel_swap": 0.0, "polarity": 0.0, "pitch": 0.0},
    **{"pitch_semitones": 2.0, "tempo": 0.0, "tempo_change": 0.12, "speed": 0.9, "speed_semitones": 6.0},
}
FULL_BAND = {"growth": 8, "positions": True, "gated": True, "time_halvings": 3}
STEREO = FULL_BAND | {"n_fft": 4096, "bands": [2, 4, 16, 64, 128], "pooled_bands": 3, "mid_side": True}


@pytest.mark.parametrize(
    ("rate", "channels", "given", "expected"),
    [
        (16_000, 1, {}, {"n_fft": None, "bands": [1, 2, 4]}),
        (16_000, 2, {}, {"n_fft": None, "bands": [1, 2, 4], "mid_side": True}),
        (44_100, 2, {}, STEREO),
        (96_000, 1, {}, FULL_BAND | {"n_fft": 8192, "bands": [2, 4, 16, 64, 256, 512], "pooled_bands": 4}),
        (
            44_100,
            1,
            {"output": "complex", "growth": 0},
            {"n_fft": 4096, "bands": STEREO["bands"], "positions": True, "time_halvings": 3},
        ),
        (44_100, 2, {"n_fft": 1024, "mid_side": False}, {"n_fft": 1024, "bands": [1, 2, 4]}),
        (44_100, 1, {"depth": 17}, {"n_fft": None, "bands": [1, 2, 4]}),
        (44_100, 2, {"bands": [1, 2, 4]}, {"n_fft": None, "bands": [1, 2, 4]}),
    ],
)
def test_the_stored_architecture_has_what_was_chosen(rate, channels, given, expected):
    stored = describe(built("unet-small", signature(rate, channels), **given)).architecture
    assert {key: stored[key] for key in stored.keys() & STEREO.keys()} == expected


@pytest.mark.parametrize("rate", [22_050, 32_000, 48_000, 88_200, 192_000])
def test_at_any_rate_the_default_starts_near_half_the_mixture_and_is_read_back(rate):
    model, mixture = built("unet-small", signature(rate, 2)).eval(), noise(1, 2, 9000)
    save_model(model, Path("model"))
    stems = load_model(Path("model"))(mixture)
    torch.testing.assert_close(stems, model(mixture))
    assert (stems[:, 0] - mixture / 2).norm() < 0.25 * mixture.norm()


def test_a_pooled_row_is_the_mean_of_its_bins_and_masks_them_all():
    bands, stft = Bands(16, [1, 2, 4], pooled=1), STFT(32, 8)
    spectrum, level = stft(noise(1, 2, 64)), torch.full((1, 1, 1, 1), 2.0)
    planes, pair = mask_features(spectrum, level, 1.0, stft, bands), spectrum[0, :, 10:12]
    assert planes.shape == (1, 12, 13, spectrum.shape[-1])
    size = pair.abs().square().mean(1).sqrt()
    torch.testing.assert_close(planes[0, :2, 9], size / 2)
    cross = (pair[1] * pair[0].conj()).mean(0) / size[0] / 2
    torch.testing.assert_close(torch.complex(planes[0, 10, 9], planes[0, 11, 9]), cross)

    mask = torch.arange(13.0)[:, None].expand(-1, spectrum.shape[-1]).to(spectrum.dtype)
    by_bin = torch.tensor([*range(8), 8, 8, 9, 9, 10, 10, 11, 11, 12])[:, None]
    torch.testing.assert_close(apply_mask(mask, spectrum, bands), by_bin * spectrum)


def test_the_cpu_profile_of_format_1_has_the_key_that_it_had():
    now = configure(profile="cpu").settings
    then = with_earlier_defaults(now)
    assert then.train.recipe() | {"keep": "last"} == now.train.recipe() | {"augment": RELEASED_CPU_AUGMENT}
    assert "keep" not in then.train.recipe()
    assert [then.model[key] for key in ("width", "layers", "bands")] == [16, 2, [1, 2, 4]]


def test_with_mid_and_side_a_mono_song_gives_mono_stems():
    stems = narrow("unet-small").eval()(noise(1, 1, 9000).expand(1, 2, -1))
    assert stems.std() > 0.01
    torch.testing.assert_close(stems[:, :, 0], stems[:, :, 1])


@pytest.mark.usefixtures("scripted_trainer")
def test_a_stereo_training_that_format_1_began_resumes_with_its_network(workspace):
    settings = tiny(f"data.source={write_source(Path('stems'), channels=2)}", "train.checkpoint_seconds=1e-9")
    settings = with_overrides(settings, {"model": with_model_defaults(settings.model)})
    version, learn = open_version(workspace, prepare(workspace, settings).version).version, Learner.step
    with (
        mock.patch.object(step, "training_key", lambda _, inputs, __: inputs),  # format 1's had no suffix
        mock.patch.object(Learner, "step", lambda *args: learn(*args) if args[-1] < 3 else 1 / 0),
        pytest.raises(ZeroDivisionError),
    ):
        step.train(workspace, with_overrides(settings, {"model.bands": [1, 2, 4]}), version, Path("model"))
    step.train(workspace, settings, version, Path("model"))
    assert not load_model(Path("model")).config.mid_side
    step.train(workspace, settings, version, Path("model"))
    assert load_model(Path("model")).config.mid_side

"""The U-Net's defaults follow the audio, and what format 1 stored does not."""

from pathlib import Path
from unittest import mock

import pytest
import torch

from svs.data.versions.index import open_version
from svs.models.factory import with_model_defaults
from svs.models.folder import describe, load_model
from svs.settings.layers import with_overrides
from svs.steps import train as step
from svs.steps.prepare import prepare
from svs.training.learner import Learner
from tests.models.networks import built, narrow, noise, signature
from tests.songs import write_source
from tests.tiny import tiny

FULL_BAND = {"growth": 16, "positions": True}


@pytest.mark.parametrize(
    ("rate", "channels", "given", "expected"),
    [
        (16_000, 1, {}, {"n_fft": None, "bands": [1, 2, 4]}),
        (16_000, 2, {}, {"n_fft": None, "bands": [1, 2, 4], "mid_side": True}),
        (44_100, 2, {}, {"n_fft": 4096, "bands": [1, 2, 8, 32, 64], "mid_side": True} | FULL_BAND),
        (96_000, 1, {}, {"n_fft": 8192, "bands": [1, 2, 8, 32, 64, 128]} | FULL_BAND),
        (
            44_100,
            2,
            {"n_fft": 1024, "growth": 0, "mid_side": False},
            {"n_fft": 1024, "bands": [1, 2, 4], "positions": True},
        ),
        (44_100, 2, {"bands": [1, 2, 4]}, {"n_fft": None, "bands": [1, 2, 4]}),
    ],
)
def test_the_stored_architecture_has_what_was_chosen(rate, channels, given, expected):
    stored = describe(built("unet-small", signature(rate, channels), **given)).architecture
    assert {
        key: stored[key] for key in stored.keys() & {"n_fft", "bands", "mid_side", *FULL_BAND}
    } == expected


def test_with_mid_and_side_a_mono_song_gives_mono_stems():
    stems = narrow("unet-small").eval()(noise(1, 1, 9000).expand(1, 2, -1))
    assert stems.std() > 0.01
    torch.testing.assert_close(stems[:, :, 0], stems[:, :, 1])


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

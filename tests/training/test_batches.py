from contextlib import closing

import numpy as np
import pytest
import torch

from svs.data import augment
from svs.training import batches as loader
from svs.training import device_augment
from svs.training.job import TrainingJob
from tests.audio.helpers import snr_db
from tests.data.helpers import ingested, write
from tests.songs import FOUR_STEMS, RATE, song
from tests.tiny import tiny

CPU = torch.device("cpu")
EFFECTS = ["speed=0.5", "mix_audio=0.5", "mono=0.5", "polarity=0.5", "channel_swap=0.5"]


def drawn(workspace, corpus, *effects, **options):
    settings = tiny("model.frames=64", *(f"train.augment.{effect}" for effect in effects)).job
    sampler = TrainingJob.of(workspace, settings, corpus).sampler
    with closing(loader.batches(sampler, range(8), 3, CPU, **options)) as batches:
        return next(batches)


def test_the_samples_do_not_depend_on_the_number_of_threads(workspace, corpus, monkeypatch):
    alone = drawn(workspace, corpus, *EFFECTS)
    monkeypatch.setattr(loader, "loader_threads", lambda device: 5)
    together = drawn(workspace, corpus, *EFFECTS)
    assert torch.equal(alone.mixtures, together.mixtures)
    assert torch.equal(alone.targets, together.targets)


def test_beside_a_gpu_the_loader_takes_all_cores_but_one(monkeypatch):
    monkeypatch.setattr(loader, "usable_cores", lambda: 12)
    assert loader.loader_threads(torch.device("cuda")) == 11


@pytest.mark.parametrize("at_once", [1, 2**24])
def test_the_device_makes_the_samples_that_the_loader_would(workspace, corpus, monkeypatch, at_once):
    monkeypatch.setattr(device_augment, "VALUES_AT_ONCE", at_once)
    expected = drawn(workspace, corpus, *EFFECTS)
    found = drawn(workspace, corpus, *EFFECTS, augment_on_device=True)
    assert not torch.equal(found.mixtures, expected.mixtures)
    assert snr_db(expected.mixtures.numpy(), found.mixtures.numpy()) > 35
    assert snr_db(expected.targets.numpy(), found.targets.numpy()) > 35


@pytest.mark.parametrize("subtype", ["PCM_16", "FLOAT"])
def test_the_device_mixes_stereo_songs_of_any_length_and_type_as_the_loader_does(workspace, subtype):
    for number, seconds in enumerate([0.1, 1, 1]):
        stems = song(number, FOUR_STEMS[: 2 + number], seconds, channels=2)
        split = "valid" if number == 1 else "train"
        write(
            f"songs/{split}/{number}",
            {f"{name}.wav": each for name, each in stems.items()},
            RATE,
            subtype if number else "PCM_16",
        )
    corpus = ingested("songs")[1]
    expected = drawn(workspace, corpus, *EFFECTS[1:])
    found = drawn(workspace, corpus, *EFFECTS[1:], augment_on_device=True)
    torch.testing.assert_close((found.mixtures, found.targets), (expected.mixtures, expected.targets))


def test_a_batch_is_stretched_as_each_excerpt_is():
    rows = np.stack([song(seed, channels=2, seconds=1)["vocals"] for seed in range(3)])
    tempos = [0.8, 1.07, 1.2]
    found = device_augment.stretch(torch.from_numpy(rows), tempos, RATE, length=6000).numpy()
    for row, tempo, stretched in zip(rows, tempos, found, strict=True):
        assert snr_db(augment.stretch(row, tempo, RATE)[:, :6000], stretched) > 80


def test_a_change_of_pitch_on_the_device_moves_the_voice_as_on_the_host(workspace, corpus):
    def pitches(**options):
        targets = drawn(workspace, corpus, "pitch=1", "tempo=1", "pitch_semitones=6", **options).targets
        power = torch.fft.rfft(targets[:, 0, 0]).abs().square()
        return (power * torch.arange(power.shape[-1])).sum(-1) / power.sum(-1)

    torch.testing.assert_close(pitches(augment_on_device=True), pitches(), rtol=0.02, atol=0)


def test_speeding_up_folds_no_high_tone_down():
    tone = torch.sin(2 * torch.pi * 0.45 * torch.arange(4000))[None, None]
    assert device_augment.resample(tone, [1.3])[..., 100:2900].abs().max() < 0.003

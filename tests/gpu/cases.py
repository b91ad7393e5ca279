"""The models and the songs of the checks. With SVS_TEST_DEVICE=cpu they are tiny."""

import os

import numpy as np
import torch

from svs.data.corpus import Corpus, Manifest, Song
from svs.models.factory import families, preset_layer
from svs.settings.layers import Layer, flatten, resolve
from svs.training.job import TrainingJob
from svs.workspace import Workspace

DEVICE = torch.device(os.environ.get("SVS_TEST_DEVICE", "cuda"))
ON_GPU = DEVICE.type == "cuda"
RATE = 44_100 if ON_GPU else 8000
STEPS = 16 if ON_GPU else 8

# Published networks, some cut down so that the slowest card ends in minutes. Dropout is off, since no two
# devices draw it alike.
NO_DROPOUT = {"attention_dropout": 0, "feed_forward_dropout": 0}
GPU_MODELS = {
    "bs-roformer": (
        "bs-roformer",
        {"block": "lstm-attention", "depth": 1, "width": 256, "seconds": 2} | NO_DROPOUT,
    ),
    "catnet": ("catnet-small", {"width": 32, "seconds": 2}),
    "dgru": ("dgru", {"width": 1024, "seconds": 4, "wiener_iterations": 0}),
    "dttnet": ("dttnet", {"frames": 64}),
    "htdemucs": ("htdemucs", {"transformer_layers": 2, "dropout": 0, "seconds": 2}),
    "mdx23c": ("mdx23c-small", {"width": 32, "seconds": 2}),
    "mel-band-roformer": ("mel-band-roformer", {"depth": 2, "width": 128, "seconds": 2} | NO_DROPOUT),
    "open-unmix": ("open-unmix", {"depth": 1, "seconds": 2, "wiener_iterations": 0}),
    "scnet": ("scnet", {"seconds": 3}),
    "unet": ("tfc-tdf-7", {"block": ["tfc-tdf", "tfc-tdf", "tfc-tdf", "tdc-rnn"]}),
    "ynet": ("ynet-small", {"width": 16, "dropout": 0}),
}
SHORT = {"n_fft": 256, "seconds": 0.13}
ONE_LOSS = {"loss_windows": [256], "loss_hop": 64}
CPU_MODELS = {
    "bs-roformer": (
        "bs-roformer-small",
        SHORT | ONE_LOSS | {"block": "lstm-attention", "depth": 1, "width": 16},
    ),
    "catnet": ("catnet-small", SHORT | {"width": 4, "depth": 2, "wave_width": 4, "wave_depth": 2}),
    "dgru": ("dgru-small", SHORT | {"width": 16, "depth": 1}),
    "dttnet": ("dttnet-small", {"n_fft": 64, "frames": 16, "width": 4, "depth": 3}),
    "htdemucs": ("htdemucs-small", SHORT | {"width": 8, "depth": 2, "residual_compression": 2}),
    "mdx23c": ("mdx23c-small", SHORT | {"width": 4}),
    "mel-band-roformer": (
        "mel-band-roformer-small",
        SHORT | ONE_LOSS | {"depth": 1, "width": 16, "mel_bands": 8},
    ),
    "open-unmix": ("open-unmix-small", SHORT | {"width": 16}),
    "scnet": ("scnet-small", SHORT | {"widths": [8]}),
    "unet": ("unet-small", {"n_fft": 128, "frames": 16, "width": 4, "depth": 3, "block": "tdc-rnn"}),
    "ynet": ("ynet-small", {"n_fft": 128, "frames": 16, "width": 4, "depth": 2, "dropout": 0}),
}
# A family whose extra is not installed is left out.
MODELS = {name: case for name, case in (GPU_MODELS if ON_GPU else CPU_MODELS).items() if name in families()}


def settings_of(family, precision, models=MODELS, **train):
    preset, model = models[family]
    recipe = {
        "steps": STEPS,
        "batch_size": 2,
        "optimizer": "adamw",
        "learning_rate": 3e-4 if ON_GPU else 3e-3,
        "precision": precision,
        "compile": "never",
        "validations": 1,
        "valid_metric": "sdr",
        "augment": {"remix": 1, "gain_db": 0, "speed": 0, "pitch": 0, "tempo": 0},
    }
    values = {"device": DEVICE.type, "stems": ["vocals"], "model": model, "train": recipe | train}
    return resolve([preset_layer(preset, "preset"), Layer("check", dict(flatten(values)))]).settings.job


def job_of(folder, settings):
    return TrainingJob.of(Workspace(folder), settings, write_corpus(folder))


def write_corpus(folder):
    """Synthetic songs, each a sung note over a chord and noise, stored as preparing them would."""
    songs = []
    for number, split in enumerate(["train", "train", "valid"]):
        rng = np.random.default_rng(number)
        seconds = {"train": 8, "valid": 1}[split] if ON_GPU else 1
        time = np.arange(seconds * RATE) / RATE
        cycles = rng.uniform(500, 550) * time + 0.3 * np.sin(2 * np.pi * 5 * time)
        voice = sum(np.sin(2 * np.pi * harmonic * cycles) / harmonic for harmonic in range(1, 6))
        chord = np.sin(2 * np.pi * rng.uniform(80, 300, (3, 1)) * time).sum(0)
        pcm = 0.1 * np.stack([[chord, 0.8 * chord], [voice, voice]]) + rng.normal(0, 0.01, (2, 2, len(time)))
        song = Song(
            name=f"song {number}",
            split=split,
            digest=f"{number:032}",
            sample_rate=RATE,
            channels=2,
            samples=len(time),
            stems=["accompaniment", "vocals"],
            has_mixture=False,
        )
        if not (folder / song.file).exists():
            (folder / "songs").mkdir(exist_ok=True)
            np.save(folder / song.file, pcm.astype(np.float32))
        songs.append(song)
    return Corpus("synthetic", folder, Manifest(songs=songs, synthetic=True))

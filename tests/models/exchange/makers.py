"""Tiny random models of Demucs and Open-Unmix, in their makers' files, and their makers' own inference."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from svs.environment import torchaudio_for_openunmix
from tests.models.networks import decibels

RATE = 8000
SOURCES = ["drums", "bass", "other", "vocals"]
TINY_DEMUCS = {"channels": 8, "depth": 2, "nfft": 256, "t_layers": 2, "t_heads": 2}
RELEASED_DEMUCS = {
    "channels": 48,
    "depth": 4,
    "nfft": 4096,
    "t_layers": 5,
    "t_heads": 8,
    "bottom_channels": 512,
}
# What the released htdemucs has beside its sizes, where that is not the class's default.
AS_RELEASED = {"dconv_mode": 3, "t_dropout": 0.02, "multi_freqs": [], "t_sparse_attn_window": 400}


def song(samples, channels=2):
    """Tones and noise that swell, off centre and with an offset, so that no normalisation goes unnoticed."""
    rng = np.random.default_rng(samples)
    time = np.arange(samples) / RATE
    tones = np.sin(2 * np.pi * rng.uniform(100, 2000, (channels, 3, 1)) * time).sum(1)
    swell = 0.1 + 0.05 * np.sin(2 * np.pi * 1.3 * time)
    return (swell * (tones + rng.normal(size=tones.shape)) + 0.02).astype(np.float32)


def worst_agreement(found, expected):
    """In dB, over the stems that are `expected`."""
    return min(decibels(torch.from_numpy(found[name]), stem) for name, stem in expected.items())


def demucs_network(seed=0, **changes):
    htdemucs = pytest.importorskip("demucs.htdemucs")
    torch.manual_seed(seed)
    audio = {"sources": SOURCES, "samplerate": RATE, "segment": Fraction(2001, RATE)}
    network = htdemucs.HTDemucs(**audio | TINY_DEMUCS | AS_RELEASED | {"bottom_channels": 8} | changes)
    for name, weight in network.named_parameters():
        if name.endswith(".scale"):  # these start near zero, which would hide their layers
            weight.data.normal_(0, 0.5)
    return network


def demucs_package(network):
    from demucs.states import serialize_model
    from omegaconf import OmegaConf

    package = serialize_model(network, OmegaConf.create({"epochs": 1}))
    return package | {"metrics": ({"nsdr": np.float64(8.0)}, None)}


def write_demucs(network, path):
    """As Demucs's tools/export.py writes a .th file, and its tools/export_hf.py a .safetensors one."""
    path = Path(path)
    path.parent.mkdir(exist_ok=True)
    package = demucs_package(network)
    if path.suffix == ".th":
        torch.save(package, path)
        return path

    def fraction(value):
        return {"_type": "fraction", "numerator": value.numerator, "denominator": value.denominator}

    metadata = {key: json.dumps(package[key], default=fraction) for key in ("args", "kwargs")}
    save_file(package["state"], path, metadata | {"klass": "demucs.htdemucs.HTDemucs"})
    return path


def demucs_stems(name, folder, audio, **options):
    """Without its random shift."""
    from demucs.api import Separator

    separator = Separator(name, repo=Path(folder), device="cpu", shifts=0, **options)
    return separator.separate_tensor(torch.from_numpy(audio))[1]


def openunmix():
    with torchaudio_for_openunmix():
        return pytest.importorskip("openunmix")


def write_open_unmix(folder, targets=SOURCES, n_fft=64, hop=16, rate=RATE, channels=2, width=8, bins=20):
    """As Open-Unmix's scripts/train.py leaves its folder."""
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    arguments = {"nfft": n_fft, "nhop": hop, "nb_channels": channels}
    (folder / "separator.json").write_text(json.dumps(arguments | {"sample_rate": float(rate)}))
    for seed, target in enumerate(targets):
        torch.manual_seed(seed)
        state = openunmix().model.OpenUnmix(n_fft // 2 + 1, channels, width, max_bin=bins).state_dict()
        for key, tensor in state.items():
            if key.startswith(("bn", "input", "output")) and tensor.is_floating_point():
                tensor += 0.3 * torch.rand_like(tensor)
        torch.save(state, folder / f"{target}.pth")
        (folder / f"{target}.json").write_text(json.dumps({"args": arguments | {"hidden_size": width}}))
    return folder


def open_unmix_stems(folder, targets, audio, **options):
    separator = openunmix().utils.load_separator(str(folder), targets, **options)
    separator.freeze()
    stems = separator.to_dict(separator(torch.from_numpy(audio)[None]))
    return {name: stems[name][0] for name in targets}

"""A source with planted faults, and a model that separates its songs perfectly."""

from pathlib import Path

import numpy as np
import torch

from tests.separation.fake_models import Gains
from tests.songs import RATE, song, write_song


class HighPass(Gains):
    """The tests' voices lie above 1 kHz, and their instruments below."""

    def __init__(self):
        super().__init__({"vocals": 1.0})

    def forward(self, mixture):
        self.chunks_seen += len(mixture)
        window = torch.hann_window(256)
        spectrum = torch.stft(mixture[:, 0], 256, window=window, return_complex=True)
        spectrum[:, : 256 * 1000 // RATE] = 0
        return torch.istft(spectrum, 256, window=window, length=mixture.shape[-1])[:, None, None]


def write_faulty_source(folder=Path("source"), swapped="swapped"):
    """In `train/late voice`, a second voice sings in the accompaniment from 0:09 to 0:12."""
    for seed, name in enumerate(["train/clean", "valid/clean too", "train/late voice", f"test/{swapped}"]):
        vocals, band = song(seed, seconds=14 if "late" in name else 2).values()
        if "late" in name:
            band += 1.5 * song(9, seconds=14)["vocals"] * (abs(np.arange(14 * RATE) / RATE - 10.5) < 1.5)
        if name.startswith("test"):
            vocals, band = band, vocals
        write_song(folder / name, {"vocals": vocals, "accompaniment": band})
    return folder

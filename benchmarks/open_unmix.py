"""Open-Unmix on a svs corpus: its network, input scaling, loss, optimizer and Wiener filter.

Its own clips of six seconds would allow it about a hundred steps in five minutes, so it gets one second.
"""

import sys
import time
from pathlib import Path
from types import ModuleType

import soundfile
import torch

from svs.data.sampling import Sampler
from svs.data.versions.index import open_version
from svs.settings.schema import AugmentSettings
from svs.workspace import Workspace

N_FFT, HOP, FRAMES, BATCH = 1024, 256, 64, 16
OPEN_UNMIX_AUGMENTATION = AugmentSettings(remix=1, gain_db=7, speed=0)  # its gains span 14 dB


def train_and_separate(data_version: str, minutes: float, out: Path) -> int:
    """Write the test songs' vocals under `out`, and return the number of steps."""
    sys.modules.setdefault("torchaudio", ModuleType("torchaudio"))  # imported for reading files alone
    from openunmix import model, transforms

    corpus = open_version(Workspace.current(), data_version)
    songs, rate, channels = corpus.songs("train"), corpus.sample_rate, corpus.channels
    stft, _ = transforms.make_filterbanks(N_FFT, HOP, center=True, sample_rate=rate)
    magnitudes = torch.nn.Sequential(stft, transforms.ComplexNorm())
    spectrogram = torch.cat(
        [magnitudes(torch.from_numpy(corpus.mixture(s))[None])[0, 0] for s in songs], dim=-1
    )
    mean, scale = spectrogram.mean(1), spectrogram.std(1)

    torch.manual_seed(0)
    scaling = {"input_mean": mean.numpy(), "input_scale": scale.clamp(min=1e-4 * scale.max()).numpy()}
    network = model.OpenUnmix(N_FFT // 2 + 1, channels, **scaling)
    optimizer = torch.optim.Adam(network.parameters(), 0.001, weight_decay=1e-5)
    sampler = Sampler(
        [(corpus, song) for song in songs], ["vocals"], (FRAMES - 1) * HOP, OPEN_UNMIX_AUGMENTATION, 0
    )
    steps, end = 0, time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        mixtures, targets = map(torch.from_numpy, sampler.batch(steps, range(BATCH)))
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(network(magnitudes(mixtures)), magnitudes(targets[:, 0])).backward()
        optimizer.step()
        steps += 1

    separator = model.Separator(
        {"vocals": network},
        niter=1,
        residual=True,
        sample_rate=rate,
        n_fft=N_FFT,
        n_hop=HOP,
        nb_channels=channels,
    )
    separator.freeze()
    for song in corpus.songs("test"):
        vocals = separator(torch.from_numpy(corpus.mixture(song))[None])[0, 0]
        (out / song.name).mkdir(parents=True, exist_ok=True)
        soundfile.write(out / song.name / "vocals.wav", vocals.T.numpy(), rate, subtype="FLOAT")
    return steps

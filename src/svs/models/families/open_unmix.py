"""Open-Unmix (Stöter, Uhlich, Liutkus and Mitsufuji, JOSS 2019), from its makers' package `openunmix`.

Each stem has a network of its own. Where svs differs from the makers' recipe:
- The stems' networks are trained together, on the same batches and at a constant learning rate.
- The input's learned offset and scale start at 0 and 1, and not from the data's statistics.
- Gains are drawn evenly in dB.

The level normalisation is an addition; the makers' presets leave it off.
"""

from typing import Annotated, Any

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import mse_loss, pad

from svs.audio.stft import ReflectedSTFT
from svs.environment import torchaudio_for_openunmix
from svs.errors import SettingsError
from svs.models.base import Chunking, Count, Preset, Published, SeparationModel, Signature, quick_recipe
from svs.models.recurrent import LSTM
from svs.models.spectral import Seconds, SpectralConfig, with_phase

# Of the released music models, at 44.1 kHz. Their bins end at 16 kHz.
RELEASED_TRANSFORM = {"n_fft": 4096, "hop": 1024, "bins": 1487}


class OpenUnmixConfig(SpectralConfig):
    """The defaults are a small network that learns quickly; the makers' are in the presets."""

    width: Annotated[int, Field(ge=2, multiple_of=2)] = 128  # hidden units
    depth: Count = 1  # layers of the LSTM
    bidirectional: bool = True  # or the LSTM sees only the past
    bins: PositiveInt | None = None  # the lowest so many are the network's input; None: all
    seconds: Seconds = 0.496  # of a training chunk
    song_seconds: Seconds = 600.0  # a song up to this long is separated whole, and a longer one in such parts


def _released(width: int, published: Published) -> Preset:
    network = {"width": width, "depth": 3, "normalize": False, "seconds": 6.0, "wiener_iterations": 1}
    recipe = {
        "optimizer": "adam",
        "learning_rate": 0.001,
        "weight_decay": 0.00001,
        "batch_size": 16,
        "augment": {"remix": 1.0, "gain_db": 7.0, "channel_swap": 0.5},
    }
    return Preset(network | RELEASED_TRANSFORM, recipe, published, {"stems": ["all"]})


class OpenUnmix(SeparationModel[OpenUnmixConfig]):
    family = "open-unmix"
    config_type = OpenUnmixConfig
    separates_in_fp32 = True
    presets = {
        "open-unmix": _released(512, Published(6.32, "MUSDB18 test, as umx")),
        "open-unmix-large": _released(1024, Published(7.21, "MUSDB18 test, as umxl, with private songs")),
        "open-unmix-small": Preset({}, quick_recipe(learning_rate=0.003, batch_size=8)),
    }

    def __init__(self, config: OpenUnmixConfig, signature: Signature) -> None:
        super().__init__(config, signature)
        self.stft = ReflectedSTFT(config.stft(signature.sample_rate))
        bins = self.stft.n_fft // 2 + 1
        if config.bins and config.bins > bins:
            raise SettingsError.at(
                "model.bins", f"windows of {self.stft.n_fft} have {bins} bins. Use that many or fewer."
            )
        self.networks = nn.ModuleList(_network(config, bins, signature.channels) for _ in signature.stems)

    @property
    def chunk_samples(self) -> int:
        return round(self.config.seconds * self.signature.sample_rate)

    @property
    def chunking(self) -> Chunking:
        longest = round(self.config.song_seconds * self.signature.sample_rate)
        return Chunking(longest, fade=0, standardize=False, style="whole")

    def forward(self, mixture: Tensor) -> Tensor:
        """Each network's magnitudes, with the mixture's phases. It is what is trained and exported."""
        length = mixture.shape[-1]
        # Batch normalisation trains on two frames or more.
        spectrum = self.stft(pad(mixture, (0, max(self.stft.hop - length, 0))))
        level = self.config.level(mixture)[..., None]
        magnitudes = self._estimate(spectrum.abs() / level) * level[:, None]
        return self.stft.inverse(with_phase(magnitudes, spectrum), length)

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        """Mean squared error of the magnitudes."""
        level = self.config.level(mixture)
        target = self.stft((targets / level[:, None]).flatten(0, 1)).abs()
        return mse_loss(self._estimate(self.stft(mixture / level).abs()).flatten(0, 1), target)

    def separate_song(self, song: Tensor) -> Tensor:
        """Through the makers' `Separator`. It has no weights of its own, so it is made for each song."""
        signature = self.signature
        separator = _makers_module().Separator(
            {str(index): network for index, network in enumerate(self.networks)},
            niter=self.config.wiener_iterations,
            # The filter shares the whole mixture out, so what is no stem's needs a source of its own.
            residual=not signature.complete or len(signature.stems) == 1,
            sample_rate=signature.sample_rate,
            n_fft=self.stft.n_fft,
            n_hop=self.stft.hop,
            nb_channels=signature.channels,
        )
        length = song.shape[-1]
        level = self.config.level(song)
        reflectable = pad(song / level, (0, max(self.stft.n_fft // 2 + 1 - length, 0)))
        stems = separator.to(song.device)(reflectable)
        return stems[:, : len(signature.stems), :, :length] * level[:, None]

    def _estimate(self, magnitude: Tensor) -> Tensor:
        """`(batch, channels, bins, frames)` to `(batch, stems, channels, bins, frames)`."""
        return torch.stack([network(magnitude) for network in self.networks], dim=1).float()


def _network(config: OpenUnmixConfig, bins: int, channels: int) -> nn.Module:
    network = _makers_module().OpenUnmix(
        nb_bins=bins,
        nb_channels=channels,
        hidden_size=config.width,
        nb_layers=config.depth,
        unidirectional=not config.bidirectional,
        max_bin=config.bins,
    )
    # The same layer as theirs, but one that keeps learning in bf16.
    theirs = network.lstm
    network.lstm = LSTM(
        theirs.input_size,
        theirs.hidden_size,
        theirs.num_layers,
        dropout=theirs.dropout,
        bidirectional=theirs.bidirectional,
    )
    return network


def _makers_module() -> Any:
    """It is imported late, since the settings and presets are read without the extra too."""
    with torchaudio_for_openunmix():
        from openunmix import model
    return model

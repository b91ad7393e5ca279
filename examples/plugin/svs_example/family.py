from pydantic import PositiveInt
from torch import Tensor, nn

from svs.extend import STFT, ModelConfig, SeparationModel, Signature


class FramewiseConfig(ModelConfig):
    width: PositiveInt = 128


class Framewise(SeparationModel[FramewiseConfig]):
    """A mask for each frame, from that frame alone."""

    family = "framewise"
    config_type = FramewiseConfig

    def __init__(self, config: FramewiseConfig, signature: Signature) -> None:
        super().__init__(config, signature)
        self.stft = STFT(n_fft=512, hop=128)
        self.encoder = nn.Sequential(nn.Linear(257, config.width), nn.ReLU())
        self.decoder = nn.Linear(config.width, 257 * len(signature.stems))

    @property
    def chunk_samples(self) -> int:
        return self.signature.sample_rate // 2

    def forward(self, mixture: Tensor) -> Tensor:
        spectrum = self.stft(mixture)  # (batch, channels, bins, frames)
        masks = self.decoder(self.encoder(spectrum.abs().log1p().mT)).float().sigmoid()
        masks = masks.mT.unflatten(2, (-1, 257)).transpose(1, 2)  # (batch, stems, channels, bins, frames)
        return self.stft.inverse(masks * spectrum[:, None], mixture.shape[-1])

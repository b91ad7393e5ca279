"""Mel-Band RoFormer (Wang et al., 2023): the band-split network over mel bands, which overlap by half.

The preset is Kimberley Jensen's vocals model. Chosen: a constant learning rate, where MSST lowers it by a
twentieth whenever validation stalls. The LSTM blocks and the `phase-steps` features are additions, off in
that preset.
"""

import math
from typing import Annotated

from pydantic import Field, PositiveFloat

from svs.audio.mel import to_hertz, to_mel
from svs.errors import SettingsError
from svs.models.band_split import BandSplitConfig, BandSplitModel
from svs.models.base import Preset, quick_recipe
from svs.models.msst_model import published_preset


def mel_bands(count: int, n_fft: int, sample_rate: float) -> list[range]:
    """The bins strictly inside each mel filter. The outer bands also take the lowest and the highest bin."""
    step = to_mel(sample_rate / 2) / (count + 1)
    centres = [to_hertz(step * (band + 1)) * n_fft / sample_rate for band in range(count)]  # in bins
    starts = [0, *(math.floor(centre) + 1 for centre in centres[:-1])]
    stops = [*(math.ceil(centre) for centre in centres[1:]), n_fft // 2 + 1]
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True)]


class MelBandRoFormerConfig(BandSplitConfig):
    mel_bands: Annotated[int, Field(ge=2)] = 24  # they overlap, and a bin gets the mean of its masks
    mel_sample_rate: PositiveFloat | None = None  # that the bands are laid out for; None: the model's own


class MelBandRoFormer(BandSplitModel[MelBandRoFormerConfig]):
    family = "mel-band-roformer"
    config_type = MelBandRoFormerConfig
    norm_every_axis = True
    presets = {
        "mel-band-roformer": published_preset(
            {"width": 384, "depth": 6, "heads": 8, "head_width": 64, "mask_layers": 3, "mask_expansion": 4}
            | {"n_fft": 2048, "hop": 441, "mel_bands": 60, "seconds": 8.0},
            learning_rate=1e-5,
            batch_size=4,
            sdr=10.98,
        ),
        "mel-band-roformer-small": Preset({}, quick_recipe(learning_rate=0.004)),
    }

    def band_ranges(self) -> list[range]:
        count = self.config.mel_bands
        n_fft = self.stft.n_fft
        bands = mel_bands(count, n_fft, self.config.mel_sample_rate or self.signature.sample_rate)
        if not all(bands):
            raise SettingsError.at(
                "model.mel_bands",
                f"with windows of {n_fft}, some of {count} bands hold no bin. "
                "Use fewer bands or a larger n_fft.",
            )
        return bands

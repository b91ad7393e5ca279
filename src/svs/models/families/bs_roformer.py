"""BS-RoFormer (Lu et al., 2023): the band-split network over bands that do not overlap.

The preset is viperx's vocals model. Chosen: a constant learning rate, where MSST lowers it by a twentieth
whenever validation stalls. The LSTM blocks and the `phase-steps` features are additions, off in that preset.
"""

from itertools import accumulate, pairwise

from pydantic import PositiveInt

from svs.errors import SettingsError
from svs.models.band_split import BandSplitConfig, BandSplitModel
from svs.models.base import Preset, quick_recipe
from svs.models.msst_model import published_preset

PUBLISHED_BANDS = [*[2] * 24, *[4] * 12, *[12] * 8, *[24] * 8, *[48] * 8, 128, 129]
DEFAULT_SHARES = [*[1] * 8, *[2] * 4, *[4] * 4, *[8] * 4]  # of the spectrum: four bands in each upper octave


class BSRoFormerConfig(BandSplitConfig):
    band_sizes: list[PositiveInt] | None = None  # in bins, from the lowest band up; None: 20 bands


class BSRoFormer(BandSplitModel[BSRoFormerConfig]):
    family = "bs-roformer"
    config_type = BSRoFormerConfig
    presets = {
        "bs-roformer": published_preset(
            {"width": 512, "depth": 12, "heads": 8, "head_width": 64, "mask_expansion": 4}
            | {"attention_dropout": 0.1, "feed_forward_dropout": 0.1}
            | {"n_fft": 2048, "hop": 441, "band_sizes": PUBLISHED_BANDS, "seconds": 8.0},
            learning_rate=1e-5,
            batch_size=2,
            sdr=10.87,
        ),
        "bs-roformer-small": Preset({}, quick_recipe(learning_rate=0.004)),
    }

    def band_ranges(self) -> list[range]:
        bins = self.bins.stop
        sizes = self.config.band_sizes
        if sizes is None:
            whole = sum(DEFAULT_SHARES)
            if bins < whole:
                raise SettingsError.at(
                    "model.n_fft", f"{bins} bins are too few to split. Use {2 * whole} or more."
                )
            edges = [bins * share // whole for share in accumulate(DEFAULT_SHARES, initial=0)]
        elif sum(sizes) == bins:
            edges = list(accumulate(sizes, initial=0))
        else:
            raise SettingsError.at(
                "model.band_sizes",
                f"they add up to {sum(sizes)} bins, but windows of {self.stft.n_fft} "
                f"have {bins}. Change either.",
            )
        return [range(start, stop) for start, stop in pairwise(edges)]

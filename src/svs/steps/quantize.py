"""Making an int8 model: each convolution's input range is measured on the model's validation songs."""

import copy
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from svs import progress
from svs.data.corpus import Corpus, Song
from svs.errors import UserError
from svs.evaluation.training_songs import unseen_selection_songs
from svs.evaluation.validation import score_song
from svs.models.base import SeparationModel
from svs.models.combined import Combined
from svs.models.folder import model_digest
from svs.separation.backends.inference_copy import fold_batch_norms, quantizable_layers
from svs.separation.separator import Separator
from svs.settings.schema import SeparateSettings

MAX_LOSS_DB = 0.1
SHARES = (1.0, 0.75, 0.5)  # of the layers, tried in turn: those that round worst go back to fp32 first


class NoInt8Error(UserError):
    """The model has nothing to round or no songs to measure on, or would lose more than `MAX_LOSS_DB`."""


@dataclass(frozen=True)
class Quantized:
    model: SeparationModel[Any]
    layers: int  # that compute in int8
    loss_db: float  # of the mean validation SDR


@dataclass
class _Inputs:
    """What one layer was given."""

    low: float = 0.0
    high: float = 0.0
    power: float = 0.0  # summed over the calls, which are the same for every layer

    @property
    def rounding_noise(self) -> float:
        """In proportion to the noise of rounding over the signal's power."""
        return (self.high - self.low) ** 2 / (self.power or 1)


def quantize(
    model: SeparationModel[Any], corpus: Corpus, settings: SeparateSettings, device: str
) -> Quantized:
    """A copy of `model` that every back end runs in int8. The gate's and the test songs are not used."""
    check_quantizable(model)
    plain = copy.deepcopy(model)
    plain.int8_ranges = {}
    observed = fold_batch_norms(plain)
    inputs = {name: _observe(layer) for name, layer in quantizable_layers(observed).items()}
    if not inputs:
        raise NoInt8Error(f"int8 is for convolutions, and a {model.family} model has none. Use it as it is.")
    songs = unseen_selection_songs(corpus, model.provenance)
    mean_sdr = partial(_mean_sdr, corpus=corpus, songs=songs, device=device)
    before = mean_sdr(observed, settings.model_copy(update={"backend": "eager"}))

    ranked = sorted(inputs, key=lambda name: inputs[name].rounding_noise)
    for share in SHARES:
        rounded = copy.deepcopy(plain)
        kept = ranked[: max(1, round(share * len(ranked)))]
        rounded.int8_ranges = {name: [inputs[name].low, inputs[name].high] for name in sorted(kept)}
        loss = before - mean_sdr(rounded, settings)
        if loss <= MAX_LOSS_DB:
            origins = [plain.provenance.origin, f"the model {model_digest(plain)} in int8"]
            rounded.provenance = plain.provenance.model_copy(
                update={"origin": "; ".join(filter(None, origins))}
            )
            return Quantized(rounded.cpu(), len(kept), loss)
    raise NoInt8Error(
        f"Even with half of its layers in int8, the model loses {loss:.2f} dB of validation SDR, and the "
        f"limit is {MAX_LOSS_DB} dB. Use it as it is."
    )


def check_quantizable(model: SeparationModel[Any]) -> None:
    if isinstance(model, Combined):
        raise model.refusal("is not quantized whole", "Quantize its members, then combine those")


def _observe(layer: nn.Module) -> _Inputs:
    seen = _Inputs()

    def record(_: nn.Module, arguments: tuple[Tensor]) -> None:
        x = arguments[0]
        low, high = torch.aminmax(x)
        seen.low, seen.high = min(seen.low, float(low)), max(seen.high, float(high))
        seen.power += float(x.square().mean())

    layer.register_forward_pre_hook(record)
    return seen


def _mean_sdr(
    model: SeparationModel[Any], settings: SeparateSettings, corpus: Corpus, songs: list[Song], device: str
) -> float:
    separator = Separator(model, settings, device)
    with progress.part(1, 1):
        scores = [
            score_song(separator, corpus, song) for song in progress.counted(songs, len(songs), "int8, song")
        ]
    found = [sdr for each in scores for stem in model.signature.stems if (sdr := each.sdr[stem]) is not None]
    if not found:
        raise NoInt8Error(
            "int8 is calibrated on validation songs, and the data has none that the model can use."
        )
    return fmean(found)

"""Refusing a model that cannot be built, before the data is prepared.

Windows and hops may follow the sample rate, which is certain only afterwards. So a model is refused only if
it fits none of the rates that the data may have.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from svs.audio.read import open_audio
from svs.data.ingest.names.vocabulary import AUDIO
from svs.data.ingest.sources import SYNTHETIC, local_path
from svs.data.ingest.sources.download import DOWNLOADS
from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import build_without_weights
from svs.search.proposals import RANDOM_DRAWS
from svs.search.space import SearchSpace, apply_params
from svs.settings import Settings
from svs.settings.schema import DataSettings

MUSDB18_RATE = 44_100
USUAL_RATES = (16_000, 44_100)
ALL_RATES = (44_100, 48_000, 8000, 16_000, 22_050, 32_000, 96_000, 192_000)
FILES_TO_PROBE = 32


def check_buildable(settings: Settings, searching: bool) -> None:
    """Raise why `model` cannot be built, unless it can, or a search could find a variant that can."""
    if settings.train.init:
        return
    data = settings.data
    rates = _stated_rates(data)
    if not rates:
        # Opening files takes time, so it is left to the few models that depend on what they hold.
        if not any(_refusal(settings.model, [rate], data.channels) for rate in USUAL_RATES):
            return
        rates = _rates_in_folder(data.source) or list(ALL_RATES)
    refusal = _refusal(settings.model, rates, data.channels)
    variants = _searched_models(settings) if searching else []
    if refusal and all(_refusal(model, rates, data.channels) for model in variants):
        raise refusal


def _stated_rates(data: DataSettings) -> list[int]:
    if data.sample_rate:
        return [data.sample_rate]
    if data.source == SYNTHETIC:
        return [data.synthetic.sample_rate]
    if data.source.lower() in DOWNLOADS and not local_path(data.source):
        return [MUSDB18_RATE]
    return []


def _rates_in_folder(source: str) -> list[int]:
    """Those of evenly spaced files. Any other kind of source gives none."""
    folder = local_path(source)
    if not (folder and folder.is_dir()):
        return []
    files = sorted(path for path in folder.rglob("*") if path.name.lower().endswith(AUDIO))
    rates = set()
    for path in files[:: len(files) // FILES_TO_PROBE + 1]:
        with suppress(UserError):  # preparing the data reports it
            rates.add(open_audio(path).header.rate)
    return sorted(rates)


def _refusal(model: dict[str, Any], rates: Sequence[int], channels: int | None) -> UserError | None:
    """Why it cannot be built at the first of `rates`. None if it can be at any."""
    refusals = []
    for rate, count in product(rates, [channels] if channels else [2, 1]):
        try:
            build_without_weights(model, Signature(sample_rate=rate, channels=count, stems=["vocals"]))
        except UserError as error:
            refusals.append(error)
        else:
            return None
    return refusals[0]


def _searched_models(settings: Settings) -> Iterator[dict[str, Any]]:
    """The distinct `model` sections among as many draws from the space as a search makes."""
    space = SearchSpace.of(settings.study)
    rng = np.random.default_rng(settings.seed)
    seen = []
    for _ in range(RANDOM_DRAWS):
        params = space.decode(space.random_point(rng))
        if params not in seen:
            seen.append(params)
            with suppress(UserError):  # a combination that is refused before it is built
                yield apply_params(settings, params).model

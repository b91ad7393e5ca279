"""Refusing a model that cannot be built, before the data is prepared.

Windows and hops may follow the sample rate, which is certain only afterwards. So a model is refused only if
it fits none of the rates that the data may have.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import apply_params, build_without_weights
from svs.search.proposals import RANDOM_DRAWS
from svs.search.space import SearchSpace
from svs.settings import Settings
from svs.settings.schema import DataSettings
from svs.steps.expected_data import formats_in_folder, stated_format

USUAL_RATES = (16_000, 44_100)
ALL_RATES = (44_100, 48_000, 8000, 16_000, 22_050, 32_000, 96_000, 192_000)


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
        rates = sorted({rate for rate, _ in formats_in_folder(data.source)}) or list(ALL_RATES)
    refusal = _refusal(settings.model, rates, data.channels)
    variants = _searched_models(settings) if searching else []
    if refusal and all(_refusal(model, rates, data.channels) for model in variants):
        raise refusal


def _stated_rates(data: DataSettings) -> list[int]:
    if data.sample_rate:
        return [data.sample_rate]
    stated = stated_format(data)
    return [stated[0]] if stated else []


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

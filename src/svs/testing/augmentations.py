"""The contract of an augmentation."""

from itertools import product
from typing import Any

import numpy as np

from svs.audio import Samples
from svs.data.augmentations import Augmentation, DrawnEffect
from svs.errors import UserError
from svs.testing.registration import expect

FORMATS = [(1, 16_000), (2, 44_100)]  # channels and rate
STEMS = ["vocals", "accompaniment", "drums", "bass", "other"]
SEEDS = 3
SAMPLES = 7937


def check_augmentation(augmentation: Augmentation[Any]) -> None:
    has_changed = False
    for (channels, rate), stem, seed in product(FORMATS, STEMS, range(SEEDS)):
        samples = np.random.default_rng(seed).normal(0, 0.1, (channels, SAMPLES)).astype(np.float32)
        first = _applied(augmentation, samples, stem, rate, seed)
        _applied(augmentation, 0 * samples, stem, rate, seed)
        again = _applied(augmentation, samples, stem, rate, seed)
        expect(
            np.array_equal(first, again), "The same `rng` should give the same result. Use no other chance."
        )
        has_changed |= not np.array_equal(first, samples)
    expect(has_changed, "The augmentation changed no stem, in mono or in stereo.")


def _applied(augmentation: Augmentation[Any], samples: Samples, stem: str, rate: int, seed: int) -> Samples:
    try:
        return DrawnEffect(augmentation, stem, np.random.default_rng(seed)).apply(samples.copy(), rate)
    except UserError as error:
        raise AssertionError(str(error)) from None

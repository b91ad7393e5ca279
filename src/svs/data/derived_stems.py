"""The estimates that follow from those that a model or a folder gives."""

from collections.abc import Mapping, Sequence

import numpy as np

from svs.audio import Samples
from svs.data.stems import ACCOMPANIMENT, KARAOKE, LEAD, VOCALS, parts_of


def derive_stems(
    wanted: Sequence[str], given: Mapping[str, Samples], mixture: Samples, instruments: Sequence[str]
) -> dict[str, Samples]:
    """`given`, and the rest of `wanted`. Every array is `(channels, samples)`.

    `instruments` are the given stems that add up to the accompaniment. Without any, it is what the vocals
    leave of the mixture.
    """

    def total(names: Sequence[str]) -> Samples:
        return np.sum([given[name] for name in names], axis=0)

    voices = parts_of(VOCALS, list(given))
    missing = [stem for stem in wanted if stem not in given]
    stems = dict(given)
    if VOCALS in missing:
        stems[VOCALS] = total(voices)
    if ACCOMPANIMENT in missing:
        stems[ACCOMPANIMENT] = total(instruments) if instruments else mixture - total(voices)
    if KARAOKE in missing:
        stems[KARAOKE] = mixture - given[LEAD]
    return stems

"""A song through the members of an ensemble or a chain, a piece at a time.

Every stream here is of `(rows, channels, samples)`, where the rows are the mixture and then some stems.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, product
from typing import Any, Protocol

import numpy as np

from svs.audio import Samples
from svs.models.combined import Chain, Combined, Ensemble, rate_of
from svs.separation.band_average import BandAverage
from svs.separation.branches import aligned, branches
from svs.separation.chunking import Buffer
from svs.separation.streaming import channel_groups, short_pieces


class Member(Protocol):
    """A member's `Separator`."""

    @property
    def reads_ahead(self) -> bool: ...

    def stream(
        self, blocks: Iterable[Samples], rate: int
    ) -> Iterator[tuple[Samples, dict[str, Samples]]]: ...


def stream_combined(
    model: Combined[Any], members: Sequence[Member], blocks: Iterable[Samples], rate: int
) -> Iterator[tuple[Samples, Samples]]:
    """Consecutive `(channels, samples)` pieces of the mixture, each with its `(stems, channels, samples)`."""
    pieces = (piece for piece, _ in short_pieces(blocks))
    first = next(pieces, None)
    if first is None:
        return
    song = chain([first], pieces)
    if isinstance(model, Ensemble):
        stream = _averaged(model, members, song, rate, len(first))
    elif isinstance(model, Chain):
        stream = _chained(model, members, song, rate)
    else:
        stream = _flipped(model, members[0], song, rate, len(first))
    for rows in stream:
        yield rows[0], rows[1:]


def _rows(member: Member, song: Iterable[Samples], rate: int, stems: Sequence[str]) -> Iterator[Samples]:
    for mixture, estimates in member.stream(song, rate):
        yield np.stack([mixture, *(estimates[stem] for stem in stems)])


def _averaged(
    model: Ensemble, members: Sequence[Member], song: Iterable[Samples], rate: int, channels: int
) -> Iterator[Samples]:
    voters = {stem: model.voters(stem) for stem in model.signature.stems}
    asked = [[stem for stem in voters if place in voters[stem]] for place in range(len(members))]
    averages = {}
    for stem, weights in voters.items():
        rates = [rate_of(model.members[place], stem) for place in weights]
        averages[stem] = BandAverage(list(weights.values()), rates, rate, channels)
    outputs = [Buffer(channels) for _ in range(1 + len(voters))]

    def push(parts: Sequence[Samples], last: bool) -> Iterator[Samples]:
        outputs[0].append(parts[0][0])
        for output, (stem, average) in zip(outputs[1:], averages.items(), strict=True):
            estimates = [parts[place][1 + asked[place].index(stem)] for place in voters[stem]]
            output.append(average.push(estimates, last))
        ready = min(map(len, outputs))
        if ready:
            yield np.stack([output.take(ready) for output in outputs])

    with branches(song, len(members), any(member.reads_ahead for member in members)) as copies:
        streams = [
            _rows(member, copy, rate, stems)
            for member, copy, stems in zip(members, copies, asked, strict=True)
        ]
        for parts in aligned(streams):
            yield from push(parts, last=False)
    yield from push([part[..., :0] for part in parts], last=True)


def _chained(
    model: Chain, members: Sequence[Member], song: Iterable[Samples], rate: int
) -> Iterator[Samples]:
    first, second = members
    config = model.config
    kept = model.kept
    with branches(_rows(first, song, rate, [config.stem, *kept]), 2, second.reads_ahead) as (waiting, fed):
        second_rows = _rows(second, (rows[1] for rows in fed), rate, config.taken)
        for of_first, of_second in aligned([waiting, second_rows]):
            stems = dict(zip([*kept, *config.taken], [*of_first[2:], *of_second[1:]], strict=True))
            if config.leftover:
                left = of_second[0] - of_second[1:].sum(0)
                stems[config.leftover] = left + stems.get(config.leftover, 0)
            yield np.stack([of_first[0], *(stems[stem] for stem in model.signature.stems)])


def _flipped(
    model: Combined[Any], member: Member, song: Iterable[Samples], rate: int, channels: int
) -> Iterator[Samples]:
    as_given = tuple(range(channels))
    groups = channel_groups(channels, model.signature.channels)
    swapped = tuple(channel for group in groups for channel in reversed(as_given[group]))
    orders = dict.fromkeys([as_given, swapped])  # one, for a mono song or a mono model
    flips = list(product(orders, (1, -1)))

    def one_pass(copy: Iterable[Samples], order: Sequence[int], sign: int) -> Iterator[Samples]:
        def flip(samples: Samples) -> Samples:  # it is its own inverse
            return samples.take(order, axis=-2) * np.float32(sign)

        return map(flip, _rows(member, map(flip, copy), rate, model.signature.stems))

    with branches(song, len(flips), member.reads_ahead) as copies:
        for parts in aligned([one_pass(copy, *flip) for copy, flip in zip(copies, flips, strict=True)]):
            mean = np.stack(parts).mean(0, np.float64)  # in which the mixture keeps every bit
            yield np.asarray(mean, np.float32)

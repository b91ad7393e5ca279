"""How compared models differ: paired intervals by the gate's statistics, and a sentence that sums them up."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations
from statistics import fmean
from typing import Literal

from svs.evaluation.compared_models import CONFIDENCE, ComparedModel, Difference
from svs.registry.gate.significance import paired_test


def paired_differences(
    models: Sequence[ComparedModel], groups: Sequence[str], lower_is_better: Collection[str]
) -> Iterator[Difference]:
    """Of each model from each before it, in every score that both have. `groups` has each song's."""
    for baseline, model in combinations(models, 2):
        for stem in [stem for stem in baseline.scores if stem in model.scores]:
            for metric in baseline.scores[stem]:
                by_group = defaultdict(list)
                for group, ours, theirs in zip(groups, model.per_track, baseline.per_track, strict=True):
                    score = ours[stem][metric]
                    other = theirs[stem][metric]
                    if score is not None and other is not None:
                        by_group[group].append(score - other)
                if not by_group:
                    continue
                mean, low, high = _interval([fmean(each) for each in by_group.values()])
                yield Difference(
                    model=model.name,
                    baseline=baseline.name,
                    stem=stem,
                    metric=metric,
                    mean=mean,
                    low=low,
                    high=high,
                    tracks=sum(map(len, by_group.values())),
                    groups=len(by_group),
                    outcome=_outcome(low, high, metric not in lower_is_better),
                )


def _interval(means: Sequence[float]) -> tuple[float, float | None, float | None]:
    if len(means) < 2:
        return means[0], None, None
    estimate = paired_test(means, (1 - CONFIDENCE) / 2)
    return estimate.gain, estimate.low, estimate.high


def _outcome(
    low: float | None, high: float | None, higher_is_better: bool
) -> Literal["better", "worse", "unclear"]:
    if low is None or high is None or low <= 0 <= high:
        return "unclear"
    return "better" if (low > 0) == higher_is_better else "worse"


def summarize(models: Sequence[ComparedModel], differences: Sequence[Difference], stem: str) -> str:
    """Which of `models`, which all give `stem`, has the best SDR, and whether that could be chance."""
    pairs = [each for each in differences if (each.stem, each.metric) == (stem, "SDR")]
    if not pairs:
        return f"The models cannot be compared, because no song has an SDR for their {stem}."
    # A model's gain over each of the others. The leader is the one whose smallest gain is the largest.
    gains: dict[str, list[tuple[float, str, Difference]]] = defaultdict(list)
    for pair in pairs:
        gains[pair.model].append((pair.mean, pair.baseline, pair))
        gains[pair.baseline].append((-pair.mean, pair.model, pair))
    closest = {name: min(own, key=lambda gain: gain[0]) for name, own in gains.items()}
    leader = max((model for model in models if model.name in gains), key=lambda model: closest[model.name][0])
    lead, runner_up, nearest = closest[leader.name]
    unclear = [other for gain, other, pair in gains[leader.name] if gain < 0 or pair.outcome == "unclear"]

    ahead = f"is {lead:z.2f} dB ahead of {runner_up} in {stem} SDR"
    if nearest.low is None:
        verdict = (
            f"No model is shown to be best. {leader.name} {ahead}, but it takes two groups of songs to tell."
        )
    elif unclear:
        verdict = (
            f"No model is shown to be best. {leader.name} {ahead}, "
            f"and its difference from {' and '.join(unclear)} could be chance."
        )
    else:
        verdict = f"The best is {leader.name}. It {ahead}, which is too much to be chance."
    if leader.trained_on:
        verdict += f" But {leader.name} was trained on {len(leader.trained_on)} of these songs."
    return verdict

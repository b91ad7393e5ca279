"""Choosing the members of a run's ensemble, so that the champion does not grow with every run."""

from collections.abc import Sequence
from itertools import combinations

from svs.data.stems import separated_stems
from svs.evaluation.ensemble_weights import Measurements
from svs.models.combined import Ensemble, Model
from svs.models.ensembles.build import ensemble_signature

MIN_GAIN_DB = 0.05  # what a member must add to be worth its time


def select(
    measured: Measurements, newcomer: Model, stem: str, max_members: int, time_budget: float | None
) -> Ensemble | None:
    """The ensemble of `newcomer` and other measured models that is best at `stem`, within the limits.

    It gives every stem that all of them together would. None if there is no such ensemble.
    """
    others = [model for model in measured.models if model is not newcomer]
    choices = [[*some, newcomer] for count in range(1, max_members) for some in combinations(others, count)]
    allowed = [
        measured.fit(members)
        for members in choices
        if _stems(members) >= _stems(measured.models)
        and (time_budget is None or measured.real_time_factor(members) <= time_budget)
    ]

    def merit(ensemble: Ensemble) -> float:
        return (measured.sdr(ensemble, stem) or 0.0) - MIN_GAIN_DB * len(ensemble.members)

    return max(allowed, key=merit, default=None)


def _stems(members: Sequence[Model]) -> set[str]:
    return set(separated_stems(ensemble_signature(members).stems))

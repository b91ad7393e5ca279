"""The report of `svs models compare`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from svs.evaluation.compared_models import ModelComparison
from svs.evaluation.examples import Example
from svs.evaluation.report.charts import Axis
from svs.evaluation.report.page import templates


def by_disagreement(comparison: ModelComparison, stem: str) -> list[int]:
    """The songs on which two models or more have an SDR for `stem`, the widest gap between them first."""
    gaps = {}
    for index in range(len(comparison.songs)):
        scores = [model.per_track[index][stem]["SDR"] for model in comparison.models_of(stem)]
        present = [score for score in scores if score is not None]
        if len(present) > 1:
            gaps[index] = max(present) - min(present)
    return sorted(gaps, key=lambda index: -gaps[index])


def choose_examples(comparison: ModelComparison, count: int) -> list[int]:
    """Songs spread evenly from where the models differ most to where they differ least."""
    ranked = by_disagreement(comparison, comparison.lead_stem)
    places = np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round()
    return [ranked[int(place)] for place in places]


def write_models_report(
    path: Path, comparison: ModelComparison, examples: Mapping[int, Sequence[Example]], licence: str | None
) -> None:
    """`examples` are by the index of their song, with one for each model. `licence` is the audio's."""
    page = templates().get_template("models.html")
    text = page.render(
        comparison=comparison,
        examples=examples,
        licence=licence,
        gain_axis=_gain_axis(comparison),
        rankings={stem: by_disagreement(comparison, stem) for stem in comparison.stems},
    )
    path.write_text(text, encoding="utf-8")


def _gain_axis(comparison: ModelComparison) -> Axis:
    """One scale for every interval of a gain in SDR."""
    gains = [each for each in comparison.differences if each.metric == "SDR"]
    ends = [end for each in gains for end in (each.low, each.mean, each.high) if end is not None]
    return Axis.around([0, *ends])

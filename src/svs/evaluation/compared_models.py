"""The result of comparing models on the same songs, and its file."""

from pathlib import Path
from typing import Literal

from svs.evaluation import StemScores
from svs.settings import StrictModel
from svs.storage.files import write_document

FORMAT = 1
MODELS = "models.json"
CONFIDENCE = 0.95


class ComparedSong(StrictModel):
    name: str
    group: str
    seconds: float


class ComparedModel(StrictModel):
    name: str  # short, and unlike the others'
    reference: str  # as the user gave it
    digest: str
    architecture: str
    origin: str | None
    parameters: int
    sample_rate: int
    channels: int
    trained_on: list[str]  # those of the compared songs that it is known to have been trained on
    scores: StemScores
    per_track: list[StemScores]  # in the order of the songs


class Difference(StrictModel):
    """A model's score less the baseline's, paired by song. Each group of songs counts once."""

    model: str
    baseline: str
    stem: str
    metric: str
    mean: float
    low: float | None  # its confidence interval, which takes two groups
    high: float | None
    tracks: int
    groups: int
    outcome: Literal["better", "worse", "unclear"]  # the model, as far as the interval tells


class ModelComparison(StrictModel):
    summary: str
    data_version: str
    split: str
    engine: str
    synthetic: bool
    lead_stem: str
    confidence: float = CONFIDENCE
    songs: list[ComparedSong]
    models: list[ComparedModel]
    floor: StemScores
    ceiling: StemScores
    differences: list[Difference]  # of each model from each that was named before it
    metrics: dict[str, str]  # what each measures, except BSS Eval's and GNSDR
    notes: list[str]

    @property
    def stems(self) -> list[str]:
        return list(self.floor)

    @property
    def groups(self) -> int:
        return len({song.group for song in self.songs})

    def models_of(self, stem: str) -> list[ComparedModel]:
        """Those that give `stem`. The first is the baseline."""
        return [model for model in self.models if stem in model.scores]

    def difference(self, model: str, baseline: str, stem: str, metric: str) -> Difference | None:
        wanted = (model, baseline, stem, metric)
        return next((d for d in self.differences if (d.model, d.baseline, d.stem, d.metric) == wanted), None)


def write_model_comparison(folder: Path, comparison: ModelComparison) -> None:
    write_document(folder / MODELS, FORMAT, comparison.model_dump())

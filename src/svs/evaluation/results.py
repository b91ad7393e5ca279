"""An evaluation's results, and their files."""

from pathlib import Path

from pydantic import Field

from svs.data.split_names import Split
from svs.errors import UserError
from svs.evaluation import StemScores
from svs.plugins import PluginRecord
from svs.settings import StrictModel, validate
from svs.storage.files import read_document, write_document

FORMAT = 1
SCORES = "scores.json"
REPORT = "report.html"
FRAMES = "museval"  # the folder of museval's JSON, `<split>/<track>.json`


class TrackScores(StrictModel):
    name: str
    seconds: float
    scores: StemScores
    floor: StemScores
    ceiling: StemScores


class Evaluation(StrictModel):
    data_version: str
    split: Split
    engine: str
    synthetic: bool
    model_digest: str | None  # None for a folder of estimates
    tracks: int
    scores: StemScores
    floor: StemScores  # the best-scaled mixture
    ceiling: StemScores  # the ideal ratio mask
    per_track: list[TrackScores]
    notes: list[str] = []  # caveats to the scores
    plugins: list[PluginRecord] = Field(default=[], exclude_if=lambda plugins: not plugins)  # its metrics


def write_evaluation(folder: Path, evaluation: Evaluation) -> None:
    write_document(folder / SCORES, FORMAT, evaluation.model_dump())


def read_evaluation(folder: Path) -> Evaluation:
    if not (folder / SCORES).is_file():
        raise UserError(f"{folder} is not an evaluation: it has no {SCORES}. `svs evaluate` writes one.")
    return validate(Evaluation, read_document(folder / SCORES, "evaluation", FORMAT), SCORES)

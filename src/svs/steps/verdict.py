"""The last part of a fine-tuning's evaluation: the tuned model beside the one that it started from."""

from pathlib import Path

from svs.data.stems import primary_stem
from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.models.folder import load_model, model_digest, read_description
from svs.models.new_stems import with_stems
from svs.registry.gate.paired_scores import Contender, SongScorer, UnusableModelError
from svs.registry.gate.result import Verdict
from svs.registry.gate.verdict import judge_fine_tuning
from svs.registry.reference import open_start
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.workspace import Workspace


def fine_tuning_verdict(
    workspace: Workspace, settings: Settings, data_version: str, model_folder: Path
) -> Verdict | None:
    """Score the folder's model and `train.init` on the gate's songs. None if it was not fine-tuned."""
    description = read_description(model_folder)
    tuning = description.provenance.fine_tuning
    if tuning is None or settings.train.init is None:
        return None
    corpus = open_version(workspace, data_version)
    tracks = []
    if tuning.best_step:
        start = open_start(workspace, settings)
        if start is None or model_digest(start) != tuning.start_digest:
            raise UserError(f"train.init: {settings.train.init} has changed during the run. Run it again.")
        if start.signature != description.signature:  # as the training began, with the tuned model's stems
            start = with_stems(start, description.signature)
        tuned, baseline = (
            Contender(label, Separator(model, settings.separate, settings.device, workspace))
            for label, model in [("The tuned model", load_model(model_folder)), ("The starting model", start)]
        )
        try:
            tracks = SongScorer(workspace, corpus).pair(tuned, baseline).tracks
        except UnusableModelError as error:
            raise UserError(f"{error} Start from another model, or take that song out.") from error
    stem = primary_stem(description.signature.stems)
    return judge_fine_tuning(tuning, tracks, stem, settings.gate.level, corpus.manifest.synthetic)

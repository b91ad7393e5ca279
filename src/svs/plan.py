"""A training's plan: the settings, the data, the starting model and the search's result, resolved once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic

from svs.data.corpus import Corpus
from svs.models.base import SeparationModel
from svs.models.factory import apply_params
from svs.models.folder import describe, model_digest
from svs.models.provenance import Provenance, SearchResult
from svs.settings.layers import S, with_overrides
from svs.settings.schema import JobSettings, fingerprint
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.job import TrainingJob, initial_model
from svs.workspace import Workspace


@dataclass(frozen=True)
class Start:
    """The model that a fine-tuning starts from, as it was before the training changed its weights."""

    reference: str  # as `train.init` names it
    digest: str
    provenance: Provenance
    stems: list[str]


@dataclass(frozen=True)
class TrainingPlan(Generic[S]):
    """The train step and a search's trials both train from one."""

    requested: S  # what the user asked for
    settings: S  # as `effective_settings` gives them
    corpus: Corpus
    model: SeparationModel[Any]  # with its initial weights; the training changes them in place
    start: Start | None  # None for a training from scratch
    search: SearchResult | None
    inputs: str  # a fingerprint of all that decides the result, apart from the code

    def job(self, workspace: Workspace) -> TrainingJob:
        """With the songs ready to draw from, which may mean converting them."""
        return TrainingJob.of(workspace, self.settings.job, self.corpus, self.model)


def plan_training(
    requested: S,
    corpus: Corpus,
    start_model: SeparationModel[Any] | None = None,
    search: SearchResult | None = None,
) -> TrainingPlan[S]:
    """It reads no audio and stores nothing. `start_model` is the one that `train.init` names."""
    settings = effective_settings(requested, start_model, search.best_params if search else {})
    start = None
    if start_model:
        start = Start(
            str(settings.train.init),
            model_digest(start_model),
            start_model.provenance,
            start_model.signature.stems,
        )
    model = initial_model(settings.job, corpus, start_model)
    inputs = training_inputs(settings.job, corpus.version, model)
    return TrainingPlan(requested, settings, corpus, model, start, search, inputs)


def effective_settings(
    requested: S, start_model: SeparationModel[Any] | None = None, params: Mapping[str, Any] = {}
) -> S:
    """The part of a plan that needs no data, which is what `svs plan` and `doctor` size a run by.

    A search's `params` are applied, `model` is written out in full, and in a fine-tuning `train` holds the
    recipe of `fine_tune`.
    """
    settings = apply_params(requested, params)
    if start_model:
        settings = with_overrides(settings, {"model": describe(start_model).architecture})
    return with_fine_tuning_recipe(settings, start_model)


def training_inputs(settings: JobSettings, data_version: str, model: SeparationModel[Any]) -> str:
    """A fingerprint of all but the code. The initial weights stand for the architecture and the signature."""
    recipe = settings.train.recipe()
    inputs = [data_version, model_digest(model), settings.seed, recipe, settings.separate.overlap]
    if settings.fine_tuning:
        inputs.append(settings.fine_tuning.model_dump(include={"freeze_batch_norm", "lora_rank"}))
    if settings.cache_salt:
        inputs.append(settings.cache_salt)
    return fingerprint(*inputs)

"""A training's plan: the settings, the data, the starting model and the search's result, resolved once."""

from dataclasses import dataclass
from typing import Any

from svs.data.corpus import Corpus
from svs.models.base import SeparationModel
from svs.models.factory import with_model_defaults
from svs.models.folder import describe, model_digest
from svs.models.provenance import Provenance, SearchResult
from svs.registry.reference import open_model
from svs.search.space import apply_params
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.job import initial_model
from svs.training.reuse import training_inputs
from svs.workspace import Workspace


@dataclass(frozen=True)
class Start:
    """The model that a fine-tuning starts from, as it was before the training changed its weights."""

    reference: str  # as `train.init` names it
    digest: str
    provenance: Provenance


@dataclass(frozen=True)
class TrainingPlan:
    requested: Settings  # what the user asked for
    # The effective settings: the search's winner is applied, `model` is written out in full, and in a
    # fine-tuning `train` holds the recipe of `fine_tune`.
    settings: Settings
    corpus: Corpus
    model: SeparationModel[Any]  # with its initial weights; the training changes them in place
    start: Start | None  # None for a training from scratch
    search: SearchResult | None
    inputs: str  # a fingerprint of all that decides the result, apart from the code


def plan_training(
    requested: Settings,
    corpus: Corpus,
    start_model: SeparationModel[Any] | None = None,
    search: SearchResult | None = None,
) -> TrainingPlan:
    """It reads no audio and stores nothing. `start_model` is what `open_start` gave."""
    settings = apply_params(requested, search.best_params) if search else requested
    if start_model:
        architecture = describe(start_model).architecture
        start = Start(str(settings.train.init), model_digest(start_model), start_model.provenance)
    else:
        architecture = with_model_defaults(settings.model)
        start = None
    settings = with_overrides(settings, {"model": architecture})
    settings = with_fine_tuning_recipe(settings, start_model)
    model = initial_model(settings.job, corpus, start_model)
    inputs = training_inputs(settings.job, corpus.version, model)
    return TrainingPlan(requested, settings, corpus, model, start, search, inputs)


def open_start(workspace: Workspace, settings: Settings) -> SeparationModel[Any] | None:
    """The model that `train.init` names. An int8 one is trained in its fp32 weights."""
    if not settings.train.init:
        return None
    start = open_model(workspace, settings.train.init, settings.name)
    start.int8_ranges = {}
    return start

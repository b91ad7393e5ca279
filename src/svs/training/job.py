"""What is to be trained, on what: the settings and the corpus brought together and checked."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import torch

from svs.data.corpus import Corpus, Song
from svs.data.format_cache import convert_songs
from svs.data.sampling import Sampler
from svs.data.stems import (
    BACKING,
    LEAD,
    VOCAL_PARTS,
    VOCALS,
    check_divided,
    parts_of,
    reference_stems,
)
from svs.errors import UserError, lookup
from svs.evaluation.training_songs import unseen_selection_songs
from svs.models.base import SeparationModel, Signature
from svs.models.factory import build_model
from svs.models.new_stems import with_stems
from svs.settings.schema import JobSettings, TrainSettings
from svs.tracking.code_identity import code_identity, salted_caches
from svs.training.fine_tuning import ALL_STEMS, check_start, needs_new_stems
from svs.training.recipe import recipe_entries
from svs.workspace import Workspace

TRAINING = "svs.training.loop"
# Validation runs on PyTorch, never on OpenVINO or ONNX. The other two only describe and store a model.
UNUSED_IN_TRAINING = (
    "svs.separation.backends.openvino_runtime",
    "svs.models.folder",
    "svs.models.provenance",
)


def training_code(model: SeparationModel[Any], train: TrainSettings) -> str:
    """The identity of the code that trains and validates this model by this recipe."""
    return code_identity(TRAINING, *model.entries(), *recipe_entries(train), without=UNUSED_IN_TRAINING)


def signature_for(settings: JobSettings, corpus: Corpus) -> Signature:
    """The stems that the settings ask for, at the rate and channels of most of the data unless set."""
    stems = corpus.stems if settings.stems == ALL_STEMS else settings.stems
    return Signature(
        sample_rate=settings.data.sample_rate or corpus.sample_rate,
        channels=settings.data.channels or min(corpus.channels, 2),
        stems=stems,
        complete=_add_up(stems, corpus),
    )


def _add_up(stems: list[str], corpus: Corpus) -> bool:
    return sorted(part for stem in stems for part in parts_of(stem, corpus.stems)) == corpus.stems


def _fine_tuned_signature(settings: JobSettings, corpus: Corpus, start: Signature) -> Signature:
    """`start`, with the stems that are asked for if it lacks one, or else those of its own in the songs."""
    asked = signature_for(settings, corpus).stems
    if needs_new_stems(asked, start):
        return start.model_copy(update={"stems": asked, "complete": _add_up(asked, corpus)})
    check_trainable(corpus, [] if asked == [VOCALS] else asked)  # the default asks for nothing
    stored = _stored_for_training(corpus)
    check_divided(start.stems, stored)
    kept = [stem for stem in start.stems if stem in reference_stems(stored)]
    if not kept:
        raise UserError(
            f"The starting model gives {', '.join(start.stems)}, and the training songs have only "
            f"{', '.join(stored)}. Name its stems' files in data.stem_names, or give it the songs' stems "
            "with --set 'stems=[all]'."
        )
    if kept == start.stems:
        return start
    return start.model_copy(update={"stems": kept, "complete": _add_up(kept, corpus)})


def _stored_for_training(corpus: Corpus) -> list[str]:
    return sorted({stem for song in corpus.songs("train") for stem in song.stems})


def check_trainable(corpus: Corpus, stems: list[str]) -> None:
    if not corpus.songs("train"):
        raise UserError("The data has no train split, so it can only be scored. Put songs in a train folder.")
    if not corpus.songs("valid"):
        raise UserError(
            "The data has no songs to validate on. Add more songs, or put some in a valid folder."
        )
    stored = _stored_for_training(corpus)
    if len(stored) < 2:
        raise UserError(f"The training songs have only {stored[0]}. Add the stems to separate it from.")
    check_divided(stems, stored)
    for stem in stems:
        lookup(dict.fromkeys(reference_stems(stored)), stem, "stems")
    if VOCALS in stems and VOCALS not in stored and set(VOCAL_PARTS) & set(stems):
        raise UserError(
            f"stems: {VOCALS} holds the lead and the backing vocals. Ask for [{LEAD}, {BACKING}], "
            f"whose model gives {VOCALS} too."
        )
    if set(VOCAL_PARTS) & set(stems) and any(
        song.by_teacher and VOCALS in song.stems for song in corpus.songs()
    ):
        raise UserError(
            "This data version's teacher gave whole vocals, which cannot teach the lead. Give the version's "
            "source in its place, with no teacher or with a karaoke model."
        )


def initial_model(
    settings: JobSettings, corpus: Corpus, start: SeparationModel[Any] | None = None
) -> SeparationModel[Any]:
    """`start`, or a new model that the settings describe, if the corpus can train it. It reads no audio.

    If `start` lacks a stem that the settings ask for, this is a copy of it with just those stems. If the
    songs lack one of its own, it is a copy without that one.
    """
    signature = signature_for(settings, corpus)
    if start:
        check_start(settings, start.signature)
        signature = _fine_tuned_signature(settings, corpus, start.signature)
    check_trainable(corpus, signature.stems)
    if start is None:
        torch.manual_seed(settings.seed)
        return build_model(settings.model, signature)
    if not unseen_selection_songs(corpus, start.provenance):
        raise UserError("The model was trained on every validation song. Add new ones to a valid folder.")
    return start if signature == start.signature else with_stems(start, signature)


@dataclass(frozen=True)
class TrainingJob:
    settings: JobSettings
    corpus: Corpus
    model: SeparationModel[Any]
    sampler: Sampler
    valid_songs: list[Song]
    sdr_over_songs: Literal["median", "mean"] = "median"  # a search compares its trials by the mean

    @classmethod
    def of(
        cls,
        workspace: Workspace,
        settings: JobSettings,
        corpus: Corpus,
        model: SeparationModel[Any] | None = None,
    ) -> Self:
        """A job for `model`, which `initial_model` gave, or for a new one that the settings describe."""
        model = model or initial_model(settings, corpus)
        signature = model.signature
        with salted_caches(settings.cache_salt):
            sources = convert_songs(
                workspace, corpus, corpus.songs("train"), signature.sample_rate, signature.channels
            )
        sampler = Sampler(
            sources, signature.stems, model.training_samples, settings.train.augment, settings.seed
        )
        return cls(settings, corpus, model, sampler, unseen_selection_songs(corpus, model.provenance))

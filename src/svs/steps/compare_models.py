"""Scoring existing models on the same songs. It decides nothing, so the gate's budget is not spent."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from svs import progress
from svs.data.corpus import Corpus, Song, Split
from svs.data.stems import primary_stem, separated_stems
from svs.data.versions.index import open_version
from svs.data.versions.song_groups import groups_of
from svs.errors import UserError
from svs.evaluation.compared_models import (
    MODELS,
    ComparedModel,
    ComparedSong,
    ModelComparison,
    write_model_comparison,
)
from svs.evaluation.measured_scores import record_scores
from svs.evaluation.metrics.chosen import check_evaluate
from svs.evaluation.model_estimates import ModelEstimates
from svs.evaluation.report.models_page import choose_examples, write_models_report
from svs.evaluation.results import REPORT, Evaluation
from svs.evaluation.scoring import Scorer
from svs.evaluation.track_scores import split_notes
from svs.evaluation.training_songs import selecting_songs, trained_songs
from svs.models.base import SeparationModel
from svs.models.folder import describe
from svs.registry.lineage import architecture_label
from svs.registry.reference import open_model
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.steps.evaluate import choose_split, evaluation_of, scratch_folder, shared_stems
from svs.steps.model_differences import paired_differences, summarize
from svs.storage.files import check_replaceable, copy_into
from svs.workspace import Workspace

log = logging.getLogger(__name__)

LISTENERS_METRICS = ("bleedless", "fullness")  # what tells apart models of equal SDR
MAX_MODELS = 12  # all are in memory at once


@dataclass(frozen=True)
class Entrant:
    name: str
    reference: str
    model: SeparationModel[Any]


def open_entrants(
    workspace: Workspace, settings: Settings, references: Sequence[str], out: Path
) -> list[Entrant]:
    """The models, after every check that can run before the data is prepared."""
    if not 2 <= len(references) <= MAX_MODELS:
        raise UserError(
            f"Name from 2 to {MAX_MODELS} models to compare, not {len(references)}. "
            "`svs evaluate --model` scores a single one."
        )
    repeated = [reference for reference, count in Counter(references).items() if count > 1]
    if repeated:
        raise UserError(f"{repeated[0]} is named twice. Name each model once.")
    check_evaluate(settings.evaluate)
    check_replaceable(out, MODELS)
    return [
        Entrant(name, reference, open_model(workspace, reference, settings.name))
        for name, reference in zip(_names(references), references, strict=True)
    ]


def _names(references: Sequence[str]) -> list[str]:
    """The last part of each path, unless two would then be alike."""
    short = [f"version {each}" if each.isdecimal() else Path(each).name or each for each in references]
    return short if len(set(short)) == len(short) else list(references)


def compare_models(
    workspace: Workspace, settings: Settings, entrants: Sequence[Entrant], data_version: str, out: Path
) -> ModelComparison:
    """Score each model as `evaluate` does, and write `models.json` and the report. A rerun resumes."""
    extra_metrics = [*LISTENERS_METRICS, *settings.evaluate.extra_metrics]
    settings = with_overrides(settings, {"evaluate.extra_metrics": extra_metrics})
    corpus = open_version(workspace, data_version)
    split = choose_split(corpus, settings.evaluate.split)
    # Whoever chose a model by the gate's own songs would make its test there worthless.
    songs = [song for song in corpus.own_songs(split) if not song.gate_only]
    stems = _stems_of_each(entrants, songs)
    cache = workspace.folder("cache", "evaluation")

    with scratch_folder(cache) as scratch:
        scorers = []
        evaluations = []
        models = []
        for index, (entrant, own_stems) in enumerate(zip(entrants, stems, strict=True)):
            separator = Separator(entrant.model, settings.separate, settings.device, workspace)
            estimates = ModelEstimates(separator, corpus, Path(scratch, f"estimates {index}"))
            scorer = Scorer(cache, corpus, songs, own_stems, estimates, settings.evaluate)
            trained = trained_songs(corpus, songs, entrant.model.provenance, workspace)
            share = 0.95 / len(entrants)
            with progress.part(index * share, (index + 1) * share, f"{entrant.name}: "):
                evaluation = _score(entrant, scorer, estimates.digest, len(trained))
            record_scores(workspace, evaluation, "compare")
            scorers.append(scorer)
            evaluations.append(evaluation)
            models.append(_compared(entrant, evaluation, trained))

        notes = [
            *_song_notes(corpus, split, settings.evaluate.split),
            *_model_notes(workspace, songs, entrants, evaluations),
        ]
        comparison = _comparison(workspace, scorers[0], models, evaluations, notes)
        progress.report(0.95, "writing the report")
        chosen = choose_examples(comparison, settings.evaluate.examples)
        first, *others = scorers
        examples = {index: first.examples(songs[index], comparison.lead_stem, others) for index in chosen}
        draft = Path(scratch, "out")
        write_model_comparison(draft, comparison)
        licence = settings.data.licence or corpus.manifest.licence
        write_models_report(draft / REPORT, comparison, examples, licence)
        copy_into(draft, out, MODELS)

    for note in notes:
        log.warning("%s", note)
    return comparison


def _stems_of_each(entrants: Sequence[Entrant], songs: Sequence[Song]) -> list[list[str]]:
    """The stems on which each model is scored. Each must have one that another has too."""
    stems = []
    for entrant in entrants:
        try:
            stems.append(shared_stems(separated_stems(entrant.model.signature.stems), songs))
        except UserError as error:
            raise UserError(f"{entrant.name} cannot be compared. {error}") from None
    givers = Counter(stem for own in stems for stem in own)
    for entrant, own in zip(entrants, stems, strict=True):
        if all(givers[stem] == 1 for stem in own):
            raise UserError(
                f"{entrant.name} cannot be compared, because no other model gives any of its stems "
                f"({', '.join(own)}). Leave it out, or score it with `svs evaluate`."
            )
    return stems


def _score(entrant: Entrant, scorer: Scorer, digest: str, trained_on: int) -> Evaluation:
    try:
        results, bounds = scorer.score()
    except NonFiniteOutputError as error:
        raise UserError(f"{entrant.name} gives samples that are not numbers. Leave it out.") from error
    return evaluation_of(scorer, results, bounds, digest, trained_on)


def _compared(entrant: Entrant, evaluation: Evaluation, trained: Sequence[Song]) -> ComparedModel:
    model = entrant.model
    return ComparedModel(
        name=entrant.name,
        reference=entrant.reference,
        digest=str(evaluation.model_digest),
        architecture=architecture_label(describe(model).architecture),
        origin=model.provenance.origin,
        parameters=model.count_parameters(),
        sample_rate=model.signature.sample_rate,
        channels=model.signature.channels,
        trained_on=[song.name for song in trained],
        scores=evaluation.scores,
        per_track=[track.scores for track in evaluation.per_track],
    )


def _comparison(
    workspace: Workspace,
    scorer: Scorer,
    models: list[ComparedModel],
    evaluations: Sequence[Evaluation],
    notes: list[str],
) -> ModelComparison:
    """`scorer` is any one model's: all have the same songs and metrics."""
    groups = groups_of(workspace, scorer.corpus.version, scorer.songs)
    givers = Counter(stem for model in models for stem in model.scores)
    lead = primary_stem([stem for stem, count in givers.items() if count == max(givers.values())])
    lower_is_better = [metric.key for metric in scorer.metrics if not metric.higher_is_better]
    differences = list(paired_differences(models, groups, lower_is_better))
    # A stem's bounds are those of its baseline, the first model that gives it.
    baselines = {
        stem: next(each for each in evaluations if stem in each.scores)
        for stem in sorted(givers, key=lambda stem: stem != lead)
    }
    return ModelComparison(
        summary=summarize(models, differences, lead),
        **evaluations[0].model_dump(include={"data_version", "split", "engine", "synthetic"}),
        lead_stem=lead,
        songs=[
            ComparedSong(name=song.name, group=group, seconds=song.seconds)
            for song, group in zip(scorer.songs, groups, strict=True)
        ],
        models=models,
        floor={stem: baseline.floor[stem] for stem, baseline in baselines.items()},
        ceiling={stem: baseline.ceiling[stem] for stem, baseline in baselines.items()},
        differences=differences,
        metrics={metric.key: metric.explanation for metric in scorer.metrics},
        notes=notes,
    )


def _song_notes(corpus: Corpus, split: Split, asked: Split | None) -> Iterator[str]:
    yield from split_notes(split, asked)
    if split != "valid":
        return
    kept = sum(song.gate_only for song in corpus.songs(split))
    if kept:
        yield f"The {kept} validation tracks that are kept for the gate are left out."
    else:
        yield "The gate judges on these tracks too, so a model that is chosen by them is flattered there."


def _model_notes(
    workspace: Workspace,
    songs: Sequence[Song],
    entrants: Sequence[Entrant],
    evaluations: Sequence[Evaluation],
) -> Iterator[str]:
    first_with_digest: dict[str | None, str] = {}
    rate = max(song.sample_rate for song in songs)
    for entrant, evaluation in zip(entrants, evaluations, strict=True):
        notes = list(evaluation.notes)
        provenance = entrant.model.provenance
        if not provenance.knows_training_songs:
            notes.append("Not all of its training songs are known, so it may have heard these.")
        selecting = selecting_songs(workspace, songs, provenance)
        if selecting:
            notes.append(
                f"Its training was validated on {len(selecting)} of these tracks, which can flatter it."
            )
        own_rate = entrant.model.signature.sample_rate
        if own_rate < rate:
            notes.append(
                f"It hears nothing above {own_rate / 2000:g} kHz, and is scored up to {rate / 2000:g} kHz."
            )
        twin = first_with_digest.setdefault(evaluation.model_digest, entrant.name)
        if twin != entrant.name:
            notes.append(f"It is the same model as {twin}.")
        if notes:
            yield f"{entrant.name}: {' '.join(notes)}"

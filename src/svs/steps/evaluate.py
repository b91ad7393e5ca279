"""The evaluate step: a data version and a model (or its estimates) in, scores and a report out."""

import logging
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from svs import progress
from svs.data.corpus import Corpus, Song, Split
from svs.data.stems import check_divided, primary_stem, reference_stems
from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.evaluation.estimates import Estimates, EstimatesFolder
from svs.evaluation.measured_scores import record_scores
from svs.evaluation.metrics.chosen import check_evaluate
from svs.evaluation.metrics.names import aggregate_tracks
from svs.evaluation.report.page import choose_examples, write_report
from svs.evaluation.results import FRAMES, REPORT, SCORES, Evaluation, TrackScores, write_evaluation
from svs.evaluation.scoring import Scorer
from svs.evaluation.track_scores import TrackBounds, TrackResult, evaluation_notes, split_notes, write_frames
from svs.evaluation.training_songs import trained_songs
from svs.plugins import records_of
from svs.settings import Settings
from svs.storage.files import check_replaceable, copy_into
from svs.storage.locks import has_died, this_process
from svs.workspace import Workspace

log = logging.getLogger(__name__)

PREFERRED: tuple[Split, ...] = ("test", "valid", "train")


def evaluate(
    workspace: Workspace,
    settings: Settings,
    data_version: str,
    out: Path,
    *,
    model: str | None = None,
    estimates: Path | None = None,
) -> Evaluation:
    """Score a model, or stems that were separated elsewhere, and write the scores and an HTML report.

    Args:
        workspace: Where each track's scores are cached.
        settings: It reads `evaluate`, and `separate` and `device` for a model.
        data_version: What `prepare` returned. By default its test split is scored.
        out: The folder for `scores.json`, `report.html` and museval's own files.
        model: A model folder, a version number or an alias.
        estimates: In place of a model, a folder of `[<split>/]<track>/<stem>.wav`.

    Returns:
        The scores in dB by stem and metric, over all tracks and for each.

    Example:
        evaluate(workspace, settings, version, Path("scores"), model="model").scores["vocals"]["SDR"]
    """
    check_request(settings, out, model, estimates)
    corpus = open_version(workspace, data_version)
    split = choose_split(corpus, settings.evaluate.split)
    songs = corpus.own_songs(split)
    cache = workspace.folder("cache", "evaluation")

    with scratch_folder(cache) as temporary:
        source: Estimates
        if estimates is not None:
            source = EstimatesFolder(estimates, songs)
            digest = None
            provenance = None
        else:
            # Only a model needs torch and MLflow, which take longer to import than a song takes to score.
            from svs.evaluation.model_estimates import ModelEstimates
            from svs.registry.reference import open_model
            from svs.separation.separator import Separator

            opened = open_model(workspace, str(model), settings.name)
            separator = Separator(opened, settings.separate, settings.device, workspace)
            source = made = ModelEstimates(separator, corpus, Path(temporary, "estimates"))
            digest = made.digest
            provenance = made.provenance
        stems = shared_stems(source.stems, songs)
        scorer = Scorer(cache, corpus, songs, stems, source, settings.evaluate)
        with progress.part(0, 0.95):
            scored, bounds = scorer.score()
        trained_on = len(trained_songs(corpus, songs, provenance, workspace)) if provenance else 0
        evaluation = evaluation_of(scorer, scored, bounds, digest, trained_on)
        notes = [*split_notes(split, settings.evaluate.split), *evaluation.notes]
        evaluation = evaluation.model_copy(update={"notes": notes})

        progress.report(0.95, "writing the report")
        draft = Path(temporary, "out")
        for song, result in zip(songs, scored, strict=True):
            write_frames(draft / FRAMES / split / f"{song.name}.json", result)
        chosen = choose_examples(evaluation, settings.evaluate.examples)
        examples = {index: scorer.examples(songs[index], primary_stem(stems))[0] for index in chosen}
        licence = settings.data.licence or corpus.manifest.licence
        write_report(draft / REPORT, evaluation, examples, provenance, licence, scorer.metrics)
        write_evaluation(draft, evaluation)
        copy_into(draft, out, SCORES)

    for note in notes:
        log.warning("%s", note)
    record_scores(workspace, evaluation, "evaluate")
    if provenance and provenance.run_id:
        from svs.evaluation.logged_scores import add_to_training_run

        add_to_training_run(workspace, evaluation, provenance)
    return evaluation


def evaluation_of(
    scorer: Scorer,
    results: Sequence[TrackResult],
    bounds: Sequence[TrackBounds],
    digest: str | None,
    trained_on: int,
) -> Evaluation:
    """What `scorer` gave, summed up. `trained_on` counts those of its songs that the model was trained on."""
    tracks = [
        TrackScores(name=song.name, seconds=song.seconds, scores=result.scores, **dict(bound))
        for song, result, bound in zip(scorer.songs, results, bounds, strict=True)
    ]
    seconds = [track.seconds for track in tracks]
    return Evaluation(
        data_version=scorer.corpus.version,
        split=scorer.songs[0].split,
        engine=scorer.settings.engine,
        synthetic=scorer.corpus.manifest.synthetic,
        model_digest=digest,
        tracks=len(tracks),
        scores=aggregate_tracks([track.scores for track in tracks], seconds),
        floor=aggregate_tracks([track.floor for track in tracks], seconds),
        ceiling=aggregate_tracks([track.ceiling for track in tracks], seconds),
        per_track=tracks,
        notes=list(evaluation_notes(scorer.estimates.stems, results, trained_on)),
        plugins=records_of(metric.entry for metric in scorer.metrics),
    )


def check_request(settings: Settings, out: Path, model: str | None, estimates: Path | None) -> None:
    """The checks that can run before the data is prepared."""
    if (model is None) == (estimates is None):
        raise UserError("Say what to score: give either --model MODEL or --estimates DIR.")
    check_evaluate(settings.evaluate)
    check_replaceable(out, SCORES)


def scratch_folder(cache: Path) -> tempfile.TemporaryDirectory[str]:
    """A folder named after this process. Those of killed processes may hold gigabytes, so are deleted."""
    for folder in cache.glob(".draft-*+*+*"):
        if has_died(folder.name.split("+")[1]):
            shutil.rmtree(folder, ignore_errors=True)
    return tempfile.TemporaryDirectory(prefix=f".draft-+{this_process()}+", dir=cache)


def choose_split(corpus: Corpus, requested: Split | None) -> Split:
    present = [split for split in PREFERRED if corpus.songs(split)]
    if requested and requested not in present:
        raise UserError(f"The data has no {requested} tracks. Use --split {' or '.join(present)}.")
    return requested or present[0]


def shared_stems(estimated: Sequence[str], songs: Sequence[Song]) -> list[str]:
    """The estimated stems that have a reference, the lead stem first."""
    known = reference_stems(sorted({stem for song in songs for stem in song.stems}))
    shared = [stem for stem in estimated if stem in known]
    if not shared:
        check_divided(estimated, known)
        raise UserError(
            f"There is nothing to score: the data has {', '.join(known)}, but the estimates are of "
            f"{', '.join(estimated) or 'no stem'}. Use data and estimates whose stems have the same names."
        )
    return sorted(shared, key=lambda stem: stem != primary_stem(shared))

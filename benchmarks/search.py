"""The default search beside random search: `python benchmarks/search.py SOURCE [--seeds 3]`.

Random search draws from the same space, prunes nothing, and starts trials until it has had the default's
time. Each winner is then trained in full, and scored on the whole validation split.
"""

import argparse
import random
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean

from svs.data.corpus import Corpus
from svs.data.versions.index import open_version
from svs.environment import configure_process
from svs.search.space import Params, apply_params
from svs.search.study import Study, trial_settings
from svs.search.worker import evenly_spaced, run_trials, study_run
from svs.settings import Settings
from svs.steps.configure import configure
from svs.steps.prepare import prepare
from svs.training.job import TrainingJob
from svs.training.loop import Trainer
from svs.workspace import Workspace


def valid_sdr(workspace: Workspace, settings: Settings, corpus: Corpus, songs: int | None = None) -> float:
    job = TrainingJob.of(workspace, settings.job, corpus)
    return Trainer(replace(job, valid_songs=evenly_spaced(job.valid_songs, songs))).fit().best_sdr


def at_random(workspace: Workspace, settings: Settings, corpus: Corpus, seconds: float) -> tuple[Params, int]:
    """The winner, and the number of trials."""
    space = {f"model.{name}": choices for name, choices in settings.search.space["model"].items()}
    points = [dict(zip(space, values, strict=True)) for values in product(*space.values())]
    random.Random(settings.seed).shuffle(points)
    end, scores = time.monotonic() + seconds, []
    for point in points:
        trial = trial_settings(apply_params(settings, point))
        scores.append(valid_sdr(workspace, trial, corpus, settings.search.valid_tracks))
        if time.monotonic() >= end:
            break
    return points[scores.index(max(scores))], len(scores)


def compare(workspace: Workspace, source: str, seed: int) -> list[float]:
    settings = configure(flags={"data.source": source, "seed": seed}, searching=True).settings
    corpus = open_version(workspace, prepare(workspace, settings).version)
    study = Study.open(workspace, settings.study, corpus.version)
    study_run(study)  # the databases are made before the clock starts
    started = time.monotonic()
    run_trials(study, corpus)
    seconds, result = time.monotonic() - started, study.result(corpus.manifest.synthetic)
    random_best, trials = at_random(workspace, settings, corpus, seconds)

    winners, scores = [result.best_params, random_best], []
    for winner in winners:
        same = scores and winner == result.best_params
        scores.append(scores[0] if same else valid_sdr(workspace, apply_params(settings, winner), corpus))
    pruned = sum(trial.state == "pruned" for trial in result.trials)
    ours, theirs = (
        f"{' '.join(map(str, w.values()))} | {s:.2f}" for w, s in zip(winners, scores, strict=True)
    )
    print(
        f"| {seed} | {seconds:.0f} s | {len(result.trials)} ({pruned}) | {ours} | {trials} | {theirs} |",
        flush=True,
    )
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("| Seed | Time | Trials (pruned) | Winner | SDR | Random trials | Winner | SDR |")
    print("|---|--:|--:|---|--:|--:|---|--:|")
    with tempfile.TemporaryDirectory() as folder:
        scores = [compare(Workspace(Path(folder)), options.source, seed) for seed in range(options.seeds)]
    ours, theirs = map(fmean, zip(*scores, strict=True))
    print(f"| Mean | | | | {ours:.2f} | | | {theirs:.2f} |")


if __name__ == "__main__":
    configure_process()
    main()

"""Records the learning curves that `search.py` replays: `python benchmarks/record_curves.py MIR1K`.

Each configuration trains by the default recipe for the full budget, in CPU seconds of one thread. On the
way it is scored as a search scores a trial, and at the end as a training is. Rows that the table already
has are kept, so the command can be stopped, and several can run at once. On a slower processor, `--slower`
keeps the budget's steps about the same: the `report` half was recorded with `--slower 3`.
"""

import argparse
import csv
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import torch

from svs.data.corpus import Corpus
from svs.data.versions.index import open_version
from svs.environment import configure_process
from svs.evaluation.validation import score_song
from svs.search.worker import AVERAGE, evenly_spaced
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.steps.prepare import prepare
from svs.training.batches import batches
from svs.training.execution import plan_execution
from svs.training.job import TrainingJob
from svs.training.learner import Learner
from svs.training.ranks import Ranks
from svs.training.recipe import Recipe
from svs.workspace import Workspace

TABLE = Path(__file__).with_name("curves.csv")
SPACE = {
    "model.block": ["tdf", "tdc", "tfc", "tfc-tdf", "tdc-rnn"],
    "model.depth": [3, 7, 11],
    "model.width": [8, 16],
    "train.learning_rate": [0.002, 0.008],
}
DEFAULT_SPACE_DEPTH = 7  # the deepest that the default search tries
FULL_SECONDS = 40
SCORED_AT = [FULL_SECONDS / 2**rung for rung in range(5, 0, -1)]
EARLIER_STUDY_SCORED_AT = SCORED_AT[-2:]
TRIAL_SONGS = 8
COLUMNS = ["songs", "seed", *SPACE, "seconds", "steps", "scoring_seconds", "sdr", "mean_sdr"]


def half(point: tuple) -> str:
    """The two halves lie like the colours of a chessboard, so each has every block, width and rate."""
    parity = sum(choices.index(value) for choices, value in zip(SPACE.values(), point, strict=True)) % 2
    return "report" if parity else "tune"


def curves_to_record() -> list[tuple]:
    """Both halves. Then the reported one on a third of the training songs, and a second seed for some."""
    points = list(product(*SPACE.values()))
    tuned = [point for point in points if half(point) == "tune"]
    reported = [point for point in points if half(point) == "report" and point[1] <= DEFAULT_SPACE_DEPTH]
    earlier = [("third", 2, *point) for point in reported]
    return [("all", 0, *p) for p in tuned + reported] + earlier + [("all", 1, *p) for p in reported[3::6]]


def record(
    workspace: Workspace, corpus: Corpus, songs: str, seed: int, point: tuple, clock: Callable[[], float]
) -> list[list]:
    values = dict(zip(SPACE, point, strict=True)) | {"seed": seed, "train.average": AVERAGE}
    settings = with_overrides(Settings(), values)
    if songs == "third":
        kept = corpus.songs("train")[::3] + corpus.songs("valid")
        corpus = replace(corpus, manifest=corpus.manifest.model_copy(update={"songs": kept}))
    job, recipe = TrainingJob.of(workspace, settings.job, corpus), Recipe.of(settings.train)
    cpu = Ranks(torch.device("cpu"))
    learner = Learner(job.model, recipe, cpu, plan_execution(job.settings, job.model, cpu))
    samples = batches(job.sampler, range(settings.train.batch_size), 0, cpu.device)
    rows, step, seconds = [], 0, 0.0
    for stop in [*SCORED_AT, FULL_SECONDS] if songs == "all" else EARLIER_STUDY_SCORED_AT:
        while seconds < stop:
            started = clock()
            learner.step(next(samples), recipe.learning_rate(seconds / FULL_SECONDS, 0), step)
            step, seconds = step + 1, seconds + clock() - started
        started, is_last = clock(), stop == FULL_SECONDS
        model = learner.model if is_last else learner.with_fresh_statistics(learner.result, job.sampler)
        separator = Separator(model, settings.separate.model_copy(update={"backend": "torch"}))
        scored = job.valid_songs if is_last else evenly_spaced(job.valid_songs, TRIAL_SONGS)
        sdr = [score_song(separator, corpus, song).sdr["vocals"] for song in scored]
        figures = [f"{clock() - started:.2f}", f"{np.median(sdr):.3f}", f"{np.mean(sdr):.3f}"]
        rows.append([songs, seed, *point, stop, step, *figures])
    return rows


def read_table() -> list[dict[str, str]]:
    with TABLE.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def append(rows: list[list]) -> None:
    with TABLE.open("a", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source")
    parser.add_argument("--backwards", action="store_true", help="for a second process")
    parser.add_argument("--slower", type=float, default=1, help="CPU seconds that count as one")
    options = parser.parse_args()

    def clock() -> float:
        return time.process_time() / options.slower

    torch.set_num_threads(1)
    if not TABLE.exists():
        append([COLUMNS])
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace(Path(folder))
        prepared = prepare(workspace, with_overrides(Settings(), {"data.source": options.source}))
        corpus = open_version(workspace, prepared.version)
        for songs, seed, *point in curves_to_record()[:: -1 if options.backwards else 1]:
            recorded = [list(row.values())[: 2 + len(SPACE)] for row in read_table()]
            if [str(value) for value in (songs, seed, *point)] not in recorded:
                append(record(workspace, corpus, songs, seed, tuple(point), clock))


if __name__ == "__main__":
    configure_process()
    main()

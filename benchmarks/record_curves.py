"""Records the learning curves that `search.py` replays: `python benchmarks/record_curves.py MIR1K TABLE`.

`curves.csv` has 50 configurations, each trained for 40 CPU seconds, and a second seed of three. Its `sdr` is
the mean of 8 songs at a rung, and of 20 at the end. This trains some again, by the default recipe on one
thread, for the steps that their first seed took. Rows that a table already has are kept, so the command can
be stopped. TABLE is one of:

    curves    further seeds of the configurations that tuned nothing, from start to end
    eighths   the same, as far as an eighth of the training
    scorings  an eighth of every second configuration, scored in each of three ways
"""

import argparse
import copy
import csv
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from statistics import fmean

import torch

from svs.data.corpus import Corpus
from svs.data.versions.index import open_version
from svs.environment import configure_process
from svs.evaluation.validation import score_song
from svs.search.worker import AVERAGE
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.steps.prepare import prepare
from svs.training.batches import Batch, batches
from svs.training.execution import plan_execution
from svs.training.job import TrainingJob
from svs.training.learner import Learner
from svs.training.ranks import Ranks
from svs.training.recipe import Recipe
from svs.workspace import Workspace

CURVES = Path(__file__).with_name("curves.csv")
EIGHTHS = CURVES.with_name("curves_eighths.csv")
SCORINGS = CURVES.with_name("curves_scorings.csv")

SETTINGS = ["model.block", "model.depth", "model.width", "train.learning_rate"]
COLUMNS = ["seed", *SETTINGS, "rung", "scoring", "step", "seconds", "scoring_seconds", "loss", "sdr"]
BLOCKS = ["tdf", "tdc", "tfc", "tfc-tdf", "tdc-rnn"]
RUNGS = [5, 4, 3, 2, 1, 0]
EIGHTH = 3
SCORED_BY = ["plain", "average", "decay"]
DECAY_SHARE = 0.25  # of the steps so far
CPU = Ranks(torch.device("cpu"))


class Recording:
    """One training, which can be scored wherever it stands."""

    def __init__(self, workspace: Workspace, corpus: Corpus, seed: int, point: Sequence, steps: int) -> None:
        values = dict(zip(SETTINGS, point, strict=True))
        self.settings = with_overrides(Settings(), values | {"seed": seed, "train.average": AVERAGE})
        self.label = [seed, *point]
        self.steps = steps
        self.job = TrainingJob.of(workspace, self.settings.job, corpus)
        self.recipe = Recipe.of(self.settings.train)
        execution = plan_execution(self.job.settings, self.job.model, CPU)
        self.learner = Learner(self.job.model, self.recipe, CPU, execution)
        self.losses: list[float] = []
        self.seconds = 0.0

    def train_to(self, rung: int) -> None:
        started = time.process_time()
        for step, batch in zip(range(len(self.losses), self.steps >> rung), self._batches(), strict=False):
            self.losses.append(float(self.learner.step(batch, self._rate(step), step)))
        self.seconds += time.process_time() - started

    def row(self, rung: int, scoring: str) -> list:
        """`scoring` is one of `SCORED_BY`. The last column has each validation song's SDR."""
        started = time.process_time()
        model = self.learner.model
        if scoring == "average":
            model = self.learner.with_fresh_statistics(self.learner.result, self.job.sampler)
        elif scoring == "decay":
            model = self._decayed().model
        separator = Separator(model, self.settings.separate.model_copy(update={"backend": "torch"}))
        sdrs = [score_song(separator, self.job.corpus, song).sdr["vocals"] for song in self.job.valid_songs]
        step = len(self.losses)
        costs = [f"{self.seconds:.2f}", f"{time.process_time() - started:.2f}"]
        loss = f"{fmean(self.losses[step * 3 // 4 :]):.5g}"
        return [*self.label, rung, scoring, step, *costs, loss, " ".join(f"{sdr:.2f}" for sdr in sdrs)]

    def _decayed(self) -> Learner:
        learner = copy.deepcopy(self.learner)
        first = len(self.losses)
        count = round(DECAY_SHARE * first)
        for done, batch in zip(range(count), self._batches(), strict=False):
            learner.step(batch, self._rate(first) * (1 - done / count), first + done)
        return learner

    def _batches(self) -> Iterator[Batch]:
        return batches(self.job.sampler, range(self.settings.train.batch_size), len(self.losses), CPU.device)

    def _rate(self, step: int) -> float:
        return self.recipe.learning_rate(step / self.steps, 0)


def point_of(row: dict[str, str]) -> tuple:
    block, depth, width, rate = (row[name] for name in SETTINGS)
    return block, int(depth), int(width), float(rate)


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def append(path: Path, rows: list[list]) -> None:
    with path.open("a", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def recorded(path: Path) -> set[tuple[int, tuple]]:
    """The seeds and points that a table has. A missing table is begun."""
    if not path.exists():
        append(path, [COLUMNS])
    return {(int(row["seed"]), point_of(row)) for row in read_table(path)}


def is_for_tuning(point: tuple) -> bool:
    """The two parts lie like the colours of a chessboard, so each has every block, width and rate."""
    block, depth, width, rate = point
    return (BLOCKS.index(block) + [3, 7, 11].index(depth) + (width == 16) + (rate == 0.008)) % 2 == 0


def record(workspace: Workspace, corpus: Corpus, table: str, seeds: list[int]) -> None:
    first = [row for row in read_table(CURVES) if (row["seed"], row["rung"]) == ("0", "0")]
    steps = {point_of(row): int(row["step"]) for row in first}
    held_out = [point for point in steps if not is_for_tuning(point)]
    path, trainings, scores = {
        "curves": (CURVES, product(seeds, held_out), [(r, "average" if r else "plain") for r in RUNGS]),
        "eighths": (EIGHTHS, product(seeds, held_out), [(EIGHTH, "average")]),
        "scorings": (SCORINGS, product([0], sorted(steps)[::2]), [(EIGHTH, each) for each in SCORED_BY]),
    }[table]
    done = recorded(path)
    for seed, point in trainings:
        if (seed, point) in done:
            continue
        recording = Recording(workspace, corpus, seed, point, steps[point])
        rows = []
        for rung, scoring in scores:
            recording.train_to(rung)
            rows.append(recording.row(rung, scoring))
        append(path, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source")
    parser.add_argument("table", choices=["curves", "eighths", "scorings"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace(Path(folder))
        prepared = prepare(workspace, with_overrides(Settings(), {"data.source": options.source}))
        corpus = open_version(workspace, prepared.version)
        record(workspace, corpus, options.table, options.seeds)


if __name__ == "__main__":
    configure_process()
    main()

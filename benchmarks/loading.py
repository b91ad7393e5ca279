"""Drawing a training chunk from a MUSDB18 stem file, beside `musdb`: `python benchmarks/loading.py`."""

import random
import shutil
import tempfile
from functools import partial
from itertools import count
from pathlib import Path

import torch
from plain import PRESET, RATE, our_model
from turns import Row, Work, print_table, take_turns

from svs.data.sampling import Sampler
from svs.data.versions.index import open_version
from svs.environment import configure_process
from svs.steps.configure import configure
from svs.steps.prepare import prepare
from svs.training.speedups import tune_device
from svs.workspace import Workspace

OUR_DRAWS = 100  # in a round; one is too short to time


def with_musdb(folder: Path, chunk: int) -> Work:
    """Four stems, each from another place, through `chunk_start` and `chunk_duration`."""
    import musdb

    (track,) = musdb.DB(folder / "stems", subsets="train").tracks
    track.chunk_duration = chunk / RATE

    def draw() -> object:
        stems = []
        for source in track.sources.values():
            track.chunk_start = random.uniform(0, track.duration - track.chunk_duration)
            stems.append(source.audio)
        return sum(stems)

    draw()
    return draw


def ours(folder: Path, chunk: int) -> Work:
    """The same, in a process set up for training. The song was decoded once, when it was prepared."""
    tune_device(torch.device("cpu"))
    workspace = Workspace(folder / "workspace")
    settings = configure(preset=PRESET, flags={"data.source": str(folder / "stems")}).settings
    corpus = open_version(workspace, prepare(workspace, settings).version)
    sampler = Sampler(
        [(corpus, song) for song in corpus.songs()], ["vocals"], chunk, settings.train.augment, 0
    )
    steps = count()

    def draw() -> None:
        for _ in range(OUR_DRAWS):
            sampler.batch(next(steps), [0])

    draw()
    return draw


def measure(rounds: int) -> tuple[list[Row], list[str]]:
    if not shutil.which("ffmpeg"):
        return [], [
            "Loading was not measured, because `musdb` needs FFmpeg's programs: `apt install ffmpeg`."
        ]
    return _measure(rounds), []


def _measure(rounds: int) -> list[Row]:
    import stempeg

    chunk = our_model().chunk_samples
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "stems/train").mkdir(parents=True)
        shutil.copy(stempeg.example_stem_path(), folder / "stems/train")
        took = take_turns(
            {"musdb": partial(with_musdb, folder, chunk), "svs": partial(ours, folder, chunk)}, rounds
        )
    theirs, own = ([1000 * s / draws for s in took[who]] for who, draws in (("musdb", 1), ("svs", OUR_DRAWS)))
    return [Row("Draw 3 s of four stems from a stem file", "`musdb`", theirs, own, "ms")]


if __name__ == "__main__":
    configure_process()
    print_table(*measure(rounds=5))

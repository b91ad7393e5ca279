"""Training, searching and separating beside a busy loop on every core: `python benchmarks/busy.py`.

The model is the `cpu` profile's. The peer is the same work with OpenMP's own way of waiting for threads.
A fair share of the cores would make the work take twice as long.
"""

import argparse
import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from loky import ProcessPoolExecutor
from turns import Row, Work, print_table, timed

from svs.environment import SPIN_VARIABLE, configure_process
from svs.resources import THREADS_VARIABLE, usable_cores

OPENMP_SPINS = 300_000  # libgomp's default
STEPS = 20
SONG_SECONDS = 60
SEARCH_WORKERS = 2
TRAINING = f"{STEPS} training steps"

_ready: dict[str, Work] = {}


def training() -> Work:
    import torch

    from svs.models.factory import STEREO_VOCALS, build_model
    from svs.steps.configure import configure
    from svs.training.batches import Batch
    from svs.training.execution import plan_execution
    from svs.training.learner import Learner
    from svs.training.ranks import Ranks
    from svs.training.recipe import Recipe

    settings = configure(profile="cpu", assignments=["train.compile=never"]).settings
    model = build_model(settings.model, STEREO_VOCALS)
    cpu = Ranks(torch.device("cpu"))
    learner = Learner(model, Recipe.of(settings.train), cpu, plan_execution(settings.job, model, cpu))
    mixtures = 0.1 * torch.randn(settings.train.batch_size, 2, model.training_samples)
    batch = Batch(mixtures, mixtures[:, None] / 3)
    return lambda: [learner.step(batch, 0.001, step) for step in range(STEPS)]


def separating() -> Work:
    import numpy as np

    from svs.models.factory import STEREO_VOCALS, build_model
    from svs.separation.separator import Separator
    from svs.steps.configure import configure

    separator = Separator(build_model(configure(profile="cpu").settings.model, STEREO_VOCALS), device="cpu")
    rate = STEREO_VOCALS.sample_rate
    song = np.random.default_rng(0).normal(0, 0.1, (2, SONG_SECONDS * rate))
    return partial(separator.separate, song, rate)


def searching() -> Work:
    """Each worker is a process with its share of the cores, as `svs search --workers` starts them."""
    share = {THREADS_VARIABLE: str(max(usable_cores() // SEARCH_WORKERS, 1))}
    workers = [ProcessPoolExecutor(1, env=share) for _ in range(SEARCH_WORKERS)]

    def train_side_by_side() -> None:
        for trial in [worker.submit(seconds_of, TRAINING) for worker in workers]:
            trial.result()

    return train_side_by_side


WORKS: dict[str, Callable[[], Work]] = {
    TRAINING: training,
    f"The same in each of {SEARCH_WORKERS} search workers": searching,
    f"Separating {SONG_SECONDS} s": separating,
}


def seconds_of(work: str) -> float:
    if work not in _ready:
        configure_process()
        _ready[work] = WORKS[work]()
        _ready[work]()
    return timed(_ready[work])


@contextmanager
def busy_loops(count: int) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(count):
            loop = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(loop.kill)
        yield


def take_turns(spins: list[int], rounds: int) -> dict[tuple[str, int, int], list[float]]:
    """The seconds by work, spins and number of busy loops."""
    took = defaultdict(list)
    with ExitStack() as stack:
        pools = [ProcessPoolExecutor(1, env={SPIN_VARIABLE: str(count)}) for count in spins]
        processes = dict(zip(spins, map(stack.enter_context, pools), strict=True))
        for loops in (0, usable_cores()) * rounds:
            with busy_loops(loops):
                for work in WORKS:
                    for count, process in processes.items():
                        took[work, count, loops].append(process.submit(seconds_of, work).result())
    return took


def measure(rounds: int) -> tuple[list[Row], list[str]]:
    ours = int(os.environ[SPIN_VARIABLE])
    loops = usable_cores()
    took = take_turns([OPENMP_SPINS, ours], rounds)
    peer = "OpenMP's own waiting"
    rows = []
    for work in WORKS:
        busy = f"{work}, beside {loops} busy loops"
        rows += [
            Row(f"{work}, on a quiet machine", peer, took[work, OPENMP_SPINS, 0], took[work, ours, 0]),
            Row(busy, peer, took[work, OPENMP_SPINS, loops], took[work, ours, loops]),
            Row(busy, "svs on a quiet machine", took[work, ours, 0], took[work, ours, loops]),
        ]
    return rows, []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    print_table(*measure(parser.parse_args().rounds))


if __name__ == "__main__":
    import busy  # functions of `__main__` would reach a worker by value, with all that they have set up

    configure_process()
    busy.main()

"""Every page of a crowded workspace, beside an empty one: `python benchmarks/dashboard.py`.

It has 1,000 trials of one study, and 200 versions, each with a decision of the gate on 50 tracks. They
are real rows in Optuna, MLflow and the workspace's database, with made-up scores; the versions share one
untrained model. The exit status is 1 if a page takes over ten times the empty one's time, and over a second.
"""

import argparse
import gc
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution
from starlette.testclient import TestClient

from svs.dashboard.app import build_app
from svs.dashboard.security import SecurityPolicy
from svs.dashboard.site import Site
from svs.environment import configure_process
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import save_model
from svs.models.unet_block import BLOCKS
from svs.registry.gate.decisions import locked_decision_log
from svs.registry.gate.result import TrackPair
from svs.registry.gate.rules import apply_rules
from svs.registry.lineage import SCORES_TAG, Scores
from svs.registry.versions import registry_entry
from svs.runs.records import create_run, start_step, update_step
from svs.search.study import Study
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.steps.prepare import prepare
from svs.steps.register import register
from svs.tracking.mlflow_runs import MlflowRun, client
from svs.workspace import Workspace

SETTINGS = with_overrides(Settings(), {"search.objectives": "sdr-and-time", "data.synthetic.train_songs": 12})
SPACE = {
    "model.block": CategoricalDistribution(BLOCKS.builtin_names()),
    "model.depth": CategoricalDistribution([3, 5, 7, 9, 13, 17]),
    "train.learning_rate": FloatDistribution(1e-4, 1e-2),
}
REPEATS = 5
rng = random.Random(0)


def add_search(workspace: Workspace, data_version: str, trials: int) -> str:
    """A run in the middle of its search."""
    study, tracked = (
        Study.open(workspace, SETTINGS.study, data_version),
        MlflowRun.open(workspace, "trial", "0"),
    )
    for step in range(5):
        tracked.log_metrics({"valid_sdr": step}, step)
    for _ in range(trials):
        point = rng.choice(BLOCKS.builtin_names()), rng.choice([3, 5, 7, 9, 13, 17]), rng.uniform(1e-4, 1e-2)
        params, values = dict(zip(SPACE, point, strict=True)), [rng.gauss(5, 1), rng.random()]
        notes = {"params": params, "valid_sdr": values[0], "real_time_factor": values[1], "seconds": 60.0}
        notes |= {"point": params, "run_id": tracked.id}
        study.optuna.add_trial(
            optuna.create_trial(params=params, distributions=SPACE, values=values, user_attrs=notes)
        )
    run_id = create_run(workspace, SETTINGS, "benchmark", ".")
    start_step(workspace, run_id, "prepare")
    update_step(workspace, run_id, "prepare", state="succeeded", result={"version": data_version})
    start_step(workspace, run_id, "search")
    return run_id


def add_versions(workspace: Workspace, count: int) -> None:
    folder = workspace.folder("model")
    save_model(
        build_model(SETTINGS.model, Signature(sample_rate=16_000, channels=1, stems=["vocals"])), folder
    )
    first = registry_entry(workspace, "svs", register(workspace, SETTINGS, folder).version)
    sides = [[{"vocals": rng.gauss(mean, 1)} for mean in (6, 5)] for _ in range(50)]
    tracks = [TrackPair(name=f"song {n}", challenger=a, baseline=b) for n, (a, b) in enumerate(sides)]
    figures = apply_rules(SETTINGS.gate, tracks, "vocals", 1, 0.1, True)
    with locked_decision_log(workspace, "svs") as ledger:
        for version in range(2, count + 1):
            scores = Scores(split="test", tracks=50, synthetic=True, stems={"vocals": {"SDR": version / 40}})
            tags = first.tags | {SCORES_TAG: scores.model_dump_json()}
            client(workspace).create_model_version("svs", first.source, first.run_id, tags)
            ledger.decide("promote", "promoted", version, "benchmark", figures=figures)


def seconds(browser: TestClient, address: str, clock: Callable[[], float]) -> float:
    started = clock()
    reply = browser.get(address).raise_for_status()
    took = clock() - started
    while "Separating" in reply.text:  # the first visit to Listen starts that in the background
        time.sleep(1)
        reply = browser.get(address)
    return took


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--versions", type=int, default=200)
    parser.add_argument("--cpu-time", action="store_true", help="For a machine that is busy with other work.")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter

    crowded, empty = Workspace(Path("crowded").resolve()), Workspace(Path("empty").resolve())
    data_version = prepare(crowded, SETTINGS).version
    run_id = add_search(crowded, data_version, options.trials)
    add_versions(crowded, options.versions)
    client(empty)
    gc.freeze()  # as the server does
    crowded_client, empty_client = (
        TestClient(build_app(Site(workspace, "benchmark"), SecurityPolicy()), base_url="http://localhost")
        for workspace in (crowded, empty)
    )
    pages = {"overview": "/", "new search": "/search", "runs": "/runs", "a run": f"/runs/{run_id}"}
    pages |= {"models": "/models", "a version": "/models/svs/2", "data": "/data"}
    pages |= {"a data version": f"/data/{data_version}", "schedules": "/schedules", "listen": "/listen"}

    print(f"{options.trials:,} trials and {options.versions} versions; medians of {REPEATS}, taken in turn.")
    print("| Page | Empty, ms | Crowded, ms | Ratio | First view, ms |\n|---|--:|--:|--:|--:|")
    slow = []
    for name, address in pages.items():
        section = "/".join(address.split("/")[:2])  # an empty workspace has no run or version to show
        seconds(empty_client, section, clock)
        first = seconds(crowded_client, address, clock)
        pairs = [
            (seconds(empty_client, section, clock), seconds(crowded_client, address, clock))
            for _ in range(REPEATS)
        ]
        bare, full = map(statistics.median, zip(*pairs, strict=True))
        print(f"| {name} | {bare * 1e3:.0f} | {full * 1e3:.0f} | {full / bare:.1f} | {first * 1e3:.0f} |")
        slow += [name] if max(full, first) > max(10 * bare, 1) else []
    print(f"Too slow: {', '.join(slow)}." if slow else "Every page is within its limit.")
    return bool(slow)


if __name__ == "__main__":
    configure_process()
    with tempfile.TemporaryDirectory(prefix="svs-benchmark-") as scratch:
        os.chdir(scratch)
        sys.exit(main())

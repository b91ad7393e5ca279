"""The cluster, rehearsed: the compiled pipeline's commands as processes that share nothing but the services.

Postgres, MLflow and torchrun are real. Cloud Storage is an emulator, and the two APIs are stand-ins.
"""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from svs.orchestration.records import CACHED
from svs.orchestration.runs import get_run
from svs.orchestration.timetable import update_schedule
from svs.storage import gcs
from svs.storage.processes import python_module
from tests.cluster.kfp_api import kfp_api
from tests.cluster.kfp_driver import Driver
from tests.cluster.kubernetes_api import kubernetes_api
from tests.cluster.services import BUCKET, services, wait_for
from tests.commands import svs
from tests.serving.running import Client, decoded, encoded
from tests.songs import song, write_source
from tests.tiny import write_params

pytestmark = pytest.mark.slow

IMAGE = "registry.example/svs:1"
SOURCE = f"gs://{BUCKET}/stems"


@pytest.fixture
def cluster(tmp_path):
    with services() as shared, kubernetes_api(shared.environment) as kubernetes, kfp_api() as kfp:
        sources = {
            "svs-secrets": shared.postgres.environment,
            "svs-services": shared.storage.environment | shared.mlflow.environment,
        }
        image = {"KUBECONFIG": kubernetes.environment["KUBECONFIG"], "NO_GCE_CHECK": "true"}
        (tmp_path / "pods").mkdir()
        driver = Driver(kfp, tmp_path / "pods", sources, image)
        try:
            with mock.patch.dict(os.environ, shared.environment | kfp.environment):
                yield SimpleNamespace(shared=shared, kubernetes=kubernetes, kfp=kfp, driver=driver)
        finally:
            driver.kill()
            print(driver.logs())


@contextmanager
def server():
    """`svs serve` with an empty workspace, once it has a champion."""
    log, environment = Path("server.log"), os.environ | {"SVS_WORKSPACE": "the server's own"}
    with (
        log.open("w") as output,
        subprocess.Popen(
            [*python_module("svs"), "serve", "--port=0"], stderr=output, env=environment
        ) as process,
    ):
        try:
            wait_for(lambda: "\n" in log.read_text(), "the server")
            with Client(json.loads(log.read_text().splitlines()[0])["url"]) as client:
                wait_for(lambda: client.get("/v2/health/ready").is_success, "the champion")
                yield client
        finally:
            process.kill()


def test_the_compiled_pipeline_ends_with_a_champion_that_the_server_loads(cluster, workspace):
    def pods(run_id):
        """Those that ran, and not those taken from the cache."""
        cluster.driver.wait()
        assert cluster.kfp.runs[run_id].state == "SUCCEEDED"
        return sorted(pod.task for pod in cluster.driver.pods if pod.run_id == run_id and pod.status == 0)

    for file in write_source(Path("stems")).rglob("*.wav"):
        gcs.upload(file, f"gs://{BUCKET}/{file}")
    sizes = ["cluster.search_pods=2", "distributed.nodes=2", f"cluster.image={IMAGE}"]
    sizes += [f"cluster.{step}.cpus=1" for step in ("prepare", "search", "train", "evaluate", "promote")]
    write_params(
        "train.steps=80", "train.learning_rate=0.02", "search.trials=4", f"data.source={SOURCE}", *sizes
    )

    first = svs("pipeline", "submit", "--wait", "--json").json
    assert pods(first["run_id"]) == [
        "evaluate",
        "finish",
        "prepare",
        "promote",
        "register",
        "search",
        "search-2",
        "train",
    ]
    assert (first["promoted"], first["champion"]) == (True, 1)
    run = get_run(workspace, first["run_id"])
    assert len(run.result("search")["trials"]) == 4
    [job] = cluster.kubernetes.received
    assert (job["spec"]["trainer"]["image"], job["metadata"]["labels"]["svs/run-id"]) == (IMAGE, run.id)
    assert run.result("train")["world_size"] == 2
    log = svs("runs", "logs", run.id).out
    assert "Created the TrainJob" in log
    assert "search 2: Done: best of 4 trials" in log

    shown = cluster.driver.artifacts
    assert shown["evaluate", "metrics"]["metadata"]["vocals SDR"] == round(
        first["scores"]["vocals"]["SDR"], 3
    )
    assert shown["evaluate", "report"]["type"]["schemaTitle"] == "system.HTML"
    assert "test song 0" in Path(shown["evaluate", "report"]["uri"]).read_text()

    parts = song(99)
    with server() as client:
        reply = client.separate(encoded(parts["vocals"] + parts["accompaniment"]), stem="vocals")
    assert reply.headers["X-Model-Version"] == "1"
    assert np.square(decoded(reply.content) - parts["vocals"]).sum() < 0.2 * np.square(parts["vocals"]).sum()

    # With larger pods, KFP's cache still holds, and the run still has every step's result.
    again = svs("pipeline", "submit", "--wait", "--json", "--set", "cluster.search.cpus=8").json
    assert pods(again["run_id"]) == ["finish", "prepare", "promote"]
    assert [again[key] for key in ("scores", "best_params", "champion")] == [
        first["scores"],
        first["best_params"],
        1,
    ]
    assert get_run(workspace, again["run_id"]).steps["train"].detail.endswith(CACHED)

    svs("schedule", "add", "weekly", "--cron", "0 3 * * 1")
    update_schedule(workspace, "weekly", served="2020-01-01T00:00:00+00:00")
    woken = cluster.kfp.trigger(*cluster.kfp.recurringruns.values())
    assert pods(woken.run_id) == ["finish", "prepare"]
    assert again["run_id"] in get_run(workspace, woken.run_id).note

    assert cluster.shared.postgres.password not in str([cluster.kfp.requests, cluster.driver.pods, log, job])

"""The compiled pipeline on a real control plane, with pods as processes that share nothing but the services.

Postgres, MLflow, torchrun and SeaweedFS are real. SeaweedFS is the only store, for KFP's artifacts too.
"""

import signal
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from requests.adapters import HTTPAdapter

from svs import load
from svs.cluster.kfp import Kubeflow
from svs.launch.runs import get_run
from svs.models.folder import WEIGHTS
from svs.runs.records import CACHED, read_run
from svs.schedules.records import update_schedule
from svs.storage import bucket
from svs.training.checkpoint import checkpoint_file
from tests.cluster.control_plane import path
from tests.cluster.kfp_driver import TASK_LABEL
from tests.cluster.rehearsal import IMAGE
from tests.cluster.services import wait_for
from tests.commands import svs
from tests.serving.live_server import decoded, encoded
from tests.songs import song, write_source
from tests.tiny import write_params

pytestmark = pytest.mark.slow


@pytest.fixture
def configure(cluster):
    """Write the settings for tiny songs in the bucket. Afterwards, no call may have been refused."""
    source = cluster.upload(write_source(Path("stems")))
    yield lambda *assignments: write_params(f"data.source={source}", "train.compile=never", *assignments)
    assert [call for call in cluster.plane.calls() if call[3] == 403] == []


def tasks_that_ran(cluster, run_id):
    """A name for each pod. A task that KFP takes from its cache has none."""
    cluster.driver.wait()
    return sorted(pod.labels[TASK_LABEL] for pod in cluster.plane.kubelet.find("pipeline/runid", run_id))


def weights(cluster):
    return cluster.artifact("train", "model", WEIGHTS)


def test_a_run_ends_with_a_served_champion_and_a_disturbed_run_with_the_same_one(
    cluster, configure, workspace
):
    training = [
        "train.steps=100",
        "train.learning_rate=0.02",
        "train.checkpoint_seconds=0",
        "search.trials=4",
    ]
    configure(*training, "cluster.search_pods=2", "distributed.nodes=2", "data.licence='$(SVS_TOKEN) $$'")
    svs("doctor")

    first = svs("pipeline", "submit", "--wait", "--json").json
    steps = ["evaluate", "finish", "prepare", "promote", "register", "search", "search-2", "train"]
    assert tasks_that_ran(cluster, first["run_id"]) == steps
    assert (first["promoted"], first["champion"]) == (True, 1)
    run, undisturbed = get_run(workspace, first["run_id"]), weights(cluster)
    assert (len(run.result("search")["trials"]), run.result("train")["world_size"]) == (4, 2)
    log = svs("runs", "logs", run.id).out
    for part in ["search 2: Done: best of 4 trials", "%  step 100,", "train: succeeded"]:
        assert log.count(part) == 1
    assert f"train: Started in the pod {cluster.steps('train')[0].name}." in log
    assert (bucket.list_files(f"{workspace.bucket}/orders"), cluster.plane.items("trainjobs")) == ([], [])

    shown = cluster.driver.artifacts
    vocals = round(first["scores"]["vocals"]["SDR"], 3)
    assert shown["evaluate", "metrics"]["metadata"]["vocals SDR"] == vocals
    assert shown["evaluate", "report"]["type"]["schemaTitle"] == "system.HTML"
    assert b"test song 0" in cluster.artifact("evaluate", "report")
    assert b'"$(SVS_TOKEN) $$"' in cluster.artifact("train", "model", "model.json")

    # A laptop may reach MLflow and not the store behind it.
    with mock.patch.object(HTTPAdapter, "send", autospec=True, side_effect=HTTPAdapter.send) as send:
        load("champion")
    assert {call.args[1].url.partition("/api/")[0] for call in send.call_args_list} == {
        cluster.services.mlflow.url
    }

    parts = song(99)
    with cluster.predictor() as client:
        reply = client.separate(encoded(parts["vocals"] + parts["accompaniment"]), stem="vocals")
    assert reply.headers["X-Model-Version"] == "1"
    assert np.square(decoded(reply.content) - parts["vocals"]).sum() < 0.2 * np.square(parts["vocals"]).sum()

    # The training is forgotten and done again. With larger pods, KFP's cache still holds for the search.
    checkpoint_file(workspace, run.result("train")["key"]).delete()
    del cluster.driver.cache["train"]
    again = svs("pipeline", "submit", "--json", "--set", "cluster.search.cpus=8").json["run_id"]
    disturb_the_training(cluster)
    assert tasks_that_ran(cluster, again) == [*steps[:5], "train", "train"]
    disturbed = get_run(workspace, again)
    assert weights(cluster) == undisturbed
    assert (disturbed.result("evaluate")["scores"], disturbed.result("promote")["champion"]) == (
        first["scores"],
        1,
    )
    assert disturbed.steps["search"].detail.endswith(CACHED)
    assert "Starting again from step" in svs("runs", "logs", again).out
    assert cluster.plane.items("trainjobs") == []

    svs("schedule", "add", "weekly", "--cron", "0 3 * * 1")
    update_schedule(workspace, "weekly", served="2020-01-01T00:00:00+00:00")
    woken = cluster.kfp.trigger(*cluster.kfp.recurringruns.values())
    assert tasks_that_ran(cluster, woken.run_id) == ["finish", "prepare"]
    assert again in get_run(workspace, woken.run_id).note

    pod_logs = [container.log for container in cluster.plane.kubelet.containers.values()]
    public = [cluster.kfp.requests, cluster.plane.items("pods"), pod_logs, log]
    assert cluster.services.postgres.password not in str(public)
    assert cluster.services.storage.credentials["AWS_SECRET_ACCESS_KEY"] not in str(public)


def disturb_the_training(cluster):
    """Kill the step, then stop the API server, then kill a node while the store is away."""
    cluster.wait_for(lambda: any("%  step" in node.log for node in cluster.nodes()), "the first step")
    nodes = cluster.nodes()
    for node in nodes:  # so that the training lasts through all of it, however fast the machine is
        node.signal_all(signal.SIGSTOP)
    [job] = cluster.plane.items("trainjobs")
    assert job["spec"]["trainer"]["image"] == IMAGE

    cluster.steps("train")[-1].signal_all(signal.SIGKILL)
    assert cluster.run_cleanup() == ""
    cluster.wait_for(lambda: "Found the TrainJob" in cluster.steps("train")[-1].log, "the retry")
    retry = cluster.steps("train")[-1]

    with cluster.plane.api_server_stopped():
        cluster.wait_for(lambda: "Waiting for it" in retry.log, "the client's last retry")
        time.sleep(3)
    cluster.wait_for(lambda: "answers again" in retry.log, "the outage's end")
    assert (cluster.plane.items("trainjobs"), cluster.nodes()) == ([job], nodes)

    with cluster.services.storage.stopped():
        nodes[1].signal_all(signal.SIGKILL)
        nodes[0].signal_all(signal.SIGCONT)
        cluster.wait_for(lambda: "Waiting for the bucket" in retry.log, "the step's wait for the store")


def test_no_way_of_ending_a_run_leaves_its_trainjob(cluster, configure, workspace):
    """One run is ended in each way in turn, and resumed in between."""
    configure("train.steps=1000000", "search.trials=0", "cluster.retries=1", "train.checkpoint_seconds=1000")
    run_id, plane = svs("pipeline", "submit", "--json").json["run_id"], cluster.plane
    workflow = cluster.driver.workflows[run_id]

    def node_runs():
        return cluster.wait_for(cluster.nodes, "a node's start")[0]

    def who_freed_it():
        """The account that deleted the job, once its node and its run have ended."""
        cluster.driver.wait()
        wait_for(
            lambda: not cluster.nodes() and not plane.items("trainjobs"), "the TrainJob to go", seconds=200
        )
        return [call[0] for call in plane.calls() if call[1:] == ("delete", "trainjobs", 200)][-1]

    def cleanup_frees_it():
        """After a cancel, Argo fails the run's last pod before it starts."""
        cluster.driver.wait()
        return "whose run has ended" in cluster.run_cleanup() and who_freed_it() == "svs-cleanup"

    node = node_runs()
    cluster.wait_for(lambda: "%  step" in node.log, "the first step")
    svs("runs", "cancel", run_id)
    assert cleanup_frees_it()
    assert "with a checkpoint" in node.log

    # The train pod is deleted, and so is its last retry.
    svs("runs", "resume", run_id, "--detach")
    node = node_runs()
    plane.call("DELETE", path("pods", cluster.steps("train")[-1].name))
    cluster.wait_for(lambda: "Found the TrainJob" in cluster.steps("train")[-1].log, "the retry")
    assert cluster.nodes() == [node]
    plane.call("DELETE", path("pods", cluster.steps("train")[-1].name), {"gracePeriodSeconds": 0})
    assert who_freed_it() == "svs-pipeline"
    assert "The train step was killed" in read_run(workspace, run_id).error

    # Terminate in KFP's interface: svs is not told.
    svs("runs", "resume", run_id, "--detach")
    node_runs()
    Kubeflow().terminate(run_id)
    assert (cleanup_frees_it(), get_run(workspace, run_id).state) == (True, "cancelled")

    # `argo terminate` runs no exit handler.
    svs("runs", "resume", run_id, "--detach")
    node = node_runs()
    workflow.change(spec={"shutdown": "Terminate"})
    cluster.driver.wait()
    assert cluster.nodes() == [node]
    assert "whose run has ended" in cluster.run_cleanup()
    assert who_freed_it() == "svs-cleanup"


def test_a_mistake_ends_the_run_with_its_message_and_its_retries_repeat_no_work(cluster, configure):
    configure("search.trials=0", "distributed.gpus=1", "distributed.start_minutes=0.25")
    said = " ".join(svs("pipeline", "submit", "--wait", status=2).err.split())
    assert "did not start in 0.25 minutes" in said
    assert "Insufficient nvidia.com/gpu" in said
    assert ["Created the TrainJob" in attempt.log for attempt in cluster.steps("train")] == [
        True,
        False,
        False,
    ]
    assert cluster.plane.items("trainjobs") == []

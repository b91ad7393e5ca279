import logging
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest

from svs import progress
from svs.cluster.trainjob import run_trainjob
from svs.cluster.trainjob_api import TrainJobs
from svs.cluster.trainjob_spec import trainjob
from svs.errors import UserError
from svs.models.folder import load_model
from svs.steps.train import train
from svs.storage import gcs
from svs.storage.processes import python_module
from svs.tracking.runs import client
from svs.training.order import Order, RanksLostError
from tests.cluster.kubernetes_api import SCHEMAS, faults, kubernetes_api
from tests.cluster.services import cloud_storage, services, wait_for
from tests.commands import svs
from tests.songs import write_source
from tests.tiny import tiny, write_params

KEY = "0123456789abcdef"
LARGE = ["distributed.nodes=8", "distributed.gpus=4", "distributed.spot=true", "distributed.tolerations=[ml]"]


@pytest.fixture(scope="module")
def storage():
    with cloud_storage() as emulator:
        yield emulator


@pytest.fixture
def cluster(storage, monkeypatch, caplog):
    """One with no room for a pod."""
    caplog.set_level(logging.INFO, "svs")
    monkeypatch.setattr("svs.cluster.trainjob.POLL_SECONDS", 0.02)
    with (
        kubernetes_api(storage.environment) as cluster,
        mock.patch.dict(os.environ, storage.environment | cluster.environment),
    ):
        cluster.unschedulable = "0/3 nodes are available: 3 Insufficient nvidia.com/gpu."
        yield cluster


def pod_of(job):
    (node,) = job["spec"]["runtimePatches"][0]["trainingRuntimeSpec"]["template"]["spec"]["replicatedJobs"]
    return node["template"]["spec"]["template"]["spec"]


@pytest.mark.skipif(not SCHEMAS, reason="SVS_TEST_SCHEMAS does not name the folder of upstream's CRDs")
@pytest.mark.parametrize("assignments", [[], LARGE])
def test_the_job_passes_upstreams_schema_and_a_misspelt_one_does_not(assignments, monkeypatch):
    monkeypatch.setenv("SVS_IMAGE", "svs:1")
    job = trainjob(KEY, tiny(*assignments).distributed)
    assert faults(job) == []
    pod_of(job)["volumes"][0]["emptyDir"]["size"] = "1Gi"
    assert "'size' was unexpected" in faults(job)[0]


def test_the_job_follows_the_settings_and_holds_no_address(monkeypatch):
    monkeypatch.setenv("SVS_DATABASE_URL", "postgresql://svs:hunter2@127.0.0.1/svs")
    monkeypatch.setenv("SVS_RUN_ID", "run #1 (é)")
    job = trainjob(KEY, tiny(*LARGE, "distributed.shared_memory_gb=8").distributed)
    trainer, pod = job["spec"]["trainer"], pod_of(job)
    assert (trainer["numNodes"], trainer["numProcPerNode"]) == (8, 4)
    assert trainer["resourcesPerNode"]["limits"]["nvidia.com/gpu"] == "4"
    assert {"ml", "cloud.google.com/gke-spot", "nvidia.com/gpu"} <= {t["key"] for t in pod["tolerations"]}
    assert pod["volumes"][0]["emptyDir"] == {"medium": "Memory", "sizeLimit": "8Gi"}
    assert job["metadata"]["labels"]["svs/run-id"] == "run--1"
    assert "hunter2" not in str(job)


def test_nodes_that_never_start_give_their_reason_and_the_job_is_deleted(workspace, cluster):
    with pytest.raises(UserError, match=r"did not start.*Unschedulable.*Insufficient nvidia.com/gpu"):
        run_trainjob(Order(workspace, KEY), tiny("distributed.start_minutes=0.001"))
    cluster.reconcile()
    assert (len(cluster.received), cluster.jobs) == (1, {})


@pytest.mark.parametrize(("nodes", "created"), [(1, 1), (2, 2)])
def test_a_retry_follows_its_own_job_and_replaces_one_of_another_shape(workspace, cluster, nodes, created):
    TrainJobs().create(trainjob(KEY, tiny().distributed))
    with pytest.raises(UserError, match="did not start"):
        run_trainjob(
            Order(workspace, KEY), tiny(f"distributed.nodes={nodes}", "distributed.start_minutes=0.001")
        )
    assert len(cluster.received) == created


def test_sigterm_deletes_the_job(workspace, cluster, monkeypatch):
    monkeypatch.setattr(Order, "raise_failure", lambda _: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        run_trainjob(Order(workspace, KEY), tiny())
    cluster.reconcile()
    assert (len(cluster.received), cluster.jobs) == (1, {})


def test_a_suspended_job_is_waited_for_and_a_failed_one_gives_its_cause(workspace, cluster, caplog):
    def set_condition(kind, message):
        condition = {"type": kind, "status": "True", "reason": kind, "message": message}
        cluster.jobs[f"svs-train-{KEY}"]["status"] = {"conditions": [condition]}

    TrainJobs().create(trainjob(KEY, tiny().distributed))
    set_condition("Suspended", "in the queue")
    with ThreadPoolExecutor() as pool:
        step = pool.submit(run_trainjob, Order(workspace, KEY), tiny("distributed.start_minutes=1e-9"))
        wait_for(lambda: "in the queue" in caplog.text or step.done(), "the job's state")
        set_condition("Failed", "the node was preempted")
        with pytest.raises(RanksLostError, match="the node was preempted"):
            step.result()


def test_a_pod_that_is_gone_has_no_log_but_a_forbidden_log_is_an_error(cluster):
    assert TrainJobs().log("gone", 60) == []
    cluster.forbidden = True
    with pytest.raises(UserError, match="get pods/log"):
        TrainJobs().log("gone", 60)


def test_what_cannot_work_is_refused_before_a_job_is_made(workspace, cluster, monkeypatch):
    with pytest.raises(UserError, match="a batch of 4 cannot be shared by 32"):
        run_trainjob(Order(workspace, KEY), tiny(*LARGE))
    cluster.forbidden = True
    with pytest.raises(UserError, match=r"is forbidden.*create, get and delete trainjobs"):
        run_trainjob(Order(workspace, KEY), tiny())
    monkeypatch.delenv("SVS_BUCKET")
    with pytest.raises(UserError, match="Set SVS_BUCKET"):
        run_trainjob(Order(workspace, KEY), tiny())
    assert cluster.received == []


@pytest.mark.slow
def test_two_nodes_finish_though_their_step_is_killed(workspace, tmp_path, caplog):
    caplog.set_level(logging.INFO, "svs")
    settings = ["distributed.nodes=2", "train.steps=12"]
    with (
        services() as shared,
        kubernetes_api(shared.environment) as cluster,
        mock.patch.dict(os.environ, shared.environment | cluster.environment),
    ):
        version = svs("data", "prepare", write_source(tmp_path / "stems"), "--json").json["version"]
        write_params(*settings)
        command = [*python_module("svs"), "train", "--data", version, "--out", "never"]
        with subprocess.Popen(command, env=os.environ | {"SVS_WORKSPACE": "first"}) as first:
            wait_for(lambda: cluster.received or first.poll() is not None, "the TrainJob")
            first.kill()

        heard = []
        with progress.listening(lambda fraction, detail: heard.append(detail)):
            trained = train(workspace, tiny(*settings), version, Path("model"))

        assert (trained.steps, trained.world_size, len(cluster.received)) == (12, 2, 1)
        assert heard[-1].startswith("step 12,")
        assert caplog.text.count("%  step 12,") == 1
        provenance = load_model(Path("model")).provenance
        logged = client(workspace).get_metric_history(provenance.run_id, "loss")
        assert [[point.step, point.value] for point in logged] == provenance.curves.loss
        assert len(gcs.list_files(f"{workspace.bucket}/checkpoints")) == 1
        assert gcs.list_files(f"{workspace.bucket}/orders") == []
        wait_for(lambda: cluster.reconcile() or not cluster.jobs, "the TrainJob to go")

"""The train step's TrainJob on a real control plane. Its nodes ask for a GPU, so none ever starts."""

import logging
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
from torch.distributed.run import config_from_args, parse_args

from svs import progress
from svs.cluster.cleanup import delete_jobs_of_ended_runs
from svs.cluster.trainjob import run_trainjob
from svs.cluster.trainjob_api import TrainJobs
from svs.cluster.trainjob_spec import trainjob
from svs.errors import UserError
from svs.steps.train import train
from svs.training.distributed.request import RankFailureError, TrainingRequest
from svs.workspace import Workspace
from tests.cluster.control_plane import NAMESPACE, owner_reference, path
from tests.cluster.services import cloud_storage, wait_for
from tests.commands import svs
from tests.songs import write_source
from tests.tiny import tiny

KEY = "0123456789abcdef"
NAME = f"svs-train-{KEY}"
LARGE = ["distributed.nodes=8", "distributed.gpus=4", "distributed.spot=true", "distributed.tolerations=[ml]"]
IMPATIENT = "distributed.start_minutes=0.0001"


def sized(*assignments):
    """The train step sizes the nodes before it asks for their job."""
    return tiny("distributed.cpus=4", "distributed.memory_gb=16", *assignments)


def with_gpu(*assignments):
    return sized("distributed.gpus=1", *assignments)


@pytest.fixture(scope="module")
def emulator():
    with cloud_storage() as storage:
        yield storage


@pytest.fixture
def bucket(emulator):
    with mock.patch.dict(os.environ, emulator.environment):
        yield


@pytest.fixture
def jobs(plane, bucket, monkeypatch, caplog):
    """This process has the pipeline's account."""
    caplog.set_level(logging.INFO, "svs")
    monkeypatch.setattr("svs.cluster.trainjob.POLL_SECONDS", 0.1)
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-pipeline", Path("kubeconfig")))
    monkeypatch.setenv("SVS_NAMESPACE", NAMESPACE)
    return TrainJobs.from_environment()


@pytest.fixture
def enter_run(plane, monkeypatch):
    """Make this process a step of a new Workflow."""

    def enter(name):
        kind = {"apiVersion": "argoproj.io/v1alpha1", "kind": "Workflow"}
        workflow = plane.call("POST", path("workflows"), kind | {"metadata": {"name": name}, "spec": {}})
        pod = plane.call("GET", path("cronjobs", "svs-cleanup"))["spec"]["jobTemplate"]["spec"]["template"]
        pod["metadata"] = {"name": name, "ownerReferences": [owner_reference(workflow)]}
        pod["spec"]["schedulingGates"] = [{"name": "never"}]
        plane.call("POST", path("pods"), pod)
        monkeypatch.setenv("KFP_POD_NAME", name)

    return enter


def interrupted(workspace, settings):
    """Run the step until it has its job, and then send it SIGTERM."""
    with (
        mock.patch.object(
            TrainingRequest, "failure", side_effect=lambda: signal.raise_signal(signal.SIGTERM)
        ),
        pytest.raises(SystemExit, match="143"),
    ):
        run_trainjob(TrainingRequest(workspace, KEY), settings)


def created(plane):
    return plane.calls().count(("svs-pipeline", "create", "trainjobs", 201))


def test_the_job_follows_the_settings_and_holds_no_address(monkeypatch):
    monkeypatch.setenv("SVS_DATABASE_URL", "postgresql://svs:hunter2@127.0.0.1/svs")
    job = trainjob(KEY, sized(*LARGE, "distributed.shared_memory_gb=8").distributed, run_id="run #1 (é)")
    (node,) = job["spec"]["runtimePatches"][0]["trainingRuntimeSpec"]["template"]["spec"]["replicatedJobs"]
    trainer, pod = job["spec"]["trainer"], node["template"]["spec"]["template"]["spec"]
    assert (trainer["numNodes"], trainer["numProcPerNode"]) == (8, 4)
    assert trainer["resourcesPerNode"]["limits"]["nvidia.com/gpu"] == "4"
    assert {"ml", "cloud.google.com/gke-spot", "nvidia.com/gpu"} <= {t["key"] for t in pod["tolerations"]}
    assert pod["volumes"][0]["emptyDir"] == {"medium": "Memory", "sizeLimit": "8Gi"}
    assert job["metadata"]["labels"]["svs/run-id"] == "run--1"
    assert "hunter2" not in str(job)


def test_a_node_waits_for_the_others_longer_than_the_step_does():
    trainer = trainjob(KEY, sized("distributed.start_minutes=90").distributed)["spec"]["trainer"]
    torchrun, _, _ = config_from_args(parse_args([*trainer["command"][1:], *trainer["args"]]))
    assert int(torchrun.rdzv_configs["timeout"]) > 90 * 60


def test_what_cannot_work_is_refused_before_the_cluster_is_asked(workspace, monkeypatch):
    with pytest.raises(UserError, match="Set SVS_BUCKET"):
        run_trainjob(TrainingRequest(workspace, KEY), tiny())
    monkeypatch.setenv("SVS_BUCKET", "gs://never-opened")
    with pytest.raises(UserError, match="a batch of 4 cannot be shared by 32"):
        run_trainjob(TrainingRequest(workspace, KEY), tiny(*LARGE))


@pytest.mark.slow
def test_the_step_pulls_no_song_and_orders_the_training_that_it_would_do_itself(
    workspace, bucket, monkeypatch
):
    version = svs("data", "prepare", write_source(Path("stems")), "--json").json["version"]
    ordered = []

    def launch(request, settings):
        songs = list(request.workspace.root.rglob("*.npy"))
        ordered.append((request.key, songs))
        raise UserError("Ordered.")

    with monkeypatch.context() as patch:
        patch.setenv("SVS_TRAINJOB", "1")
        patch.setattr("svs.cluster.trainjob.run_trainjob", launch)
        with pytest.raises(UserError, match="Ordered"):
            train(Workspace(Path("pod").resolve()), tiny(), version, Path("model"))
    assert ordered == [(train(workspace, tiny(), version, Path("model")).key, [])]


@pytest.mark.slow
def test_sigterm_deletes_a_job_that_no_retry_would_come_for(workspace, plane, jobs):
    interrupted(workspace, with_gpu())
    assert (created(plane), jobs.all()) == (1, [])


@pytest.mark.slow
def test_a_retry_follows_its_runs_job_and_replaces_any_other(workspace, plane, jobs, enter_run):
    enter_run("first")
    interrupted(workspace, with_gpu())
    interrupted(workspace, with_gpu())
    assert created(plane) == 1
    interrupted(workspace, with_gpu("distributed.nodes=2"))
    assert created(plane) == 2
    enter_run("second")
    interrupted(workspace, with_gpu("distributed.nodes=2"))
    assert (created(plane), jobs.get(NAME)["metadata"]["ownerReferences"][0]["name"]) == (3, "second")


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending", [{"spec": {"activeDeadlineSeconds": 0}}, {"status": {"phase": "Failed"}}, "deleted"]
)
def test_a_job_goes_when_its_workflow_ends_and_not_before(workspace, plane, jobs, enter_run, ending):
    enter_run("run")
    interrupted(workspace, with_gpu())
    jobs.create(trainjob("by-hand", with_gpu().distributed))
    wait_for(lambda: jobs.pods(NAME), "its pod")
    delete_jobs_of_ended_runs(jobs)
    assert jobs.get(NAME)
    if ending == "deleted":
        plane.call("DELETE", path("workflows", "run"))
    else:
        plane.call("PATCH", path("workflows", "run"), ending)
        delete_jobs_of_ended_runs(jobs)
    wait_for(lambda: not jobs.pods(NAME), "its pod to go", seconds=60)
    assert [job["metadata"]["name"] for job in jobs.all()] == ["svs-train-by-hand"]


@pytest.mark.slow
def test_the_steps_progress_says_why_its_nodes_do_not_start(workspace, jobs):
    def stop_at_the_reason(fraction, detail):
        if "Insufficient nvidia.com/gpu" in detail:
            raise UserError("Shown.")

    with progress.listening(stop_at_the_reason), pytest.raises(UserError, match="Shown"):
        run_trainjob(TrainingRequest(workspace, KEY), with_gpu("distributed.start_minutes=1"))


@contextmanager
def undeletable(plane, kind, name):
    plane.call("PATCH", path(kind, name), {"metadata": {"finalizers": ["example.org/stuck"]}})
    try:
        yield
    finally:
        plane.call("PATCH", path(kind, name), {"metadata": {"finalizers": None}})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["trainjobs", "jobsets"])
def test_the_wait_for_an_earlier_job_has_an_end(workspace, plane, jobs, kind):
    earlier = trainjob(KEY, with_gpu("distributed.nodes=2").distributed)
    earlier["spec"]["suspend"] = True  # so that it has no pods to wait for
    jobs.create(earlier)
    wait_for(lambda: plane.items("jobsets"), "its JobSet")
    with undeletable(plane, kind, NAME), pytest.raises(UserError, match=f"{NAME} did not go in 0.0001 min"):
        run_trainjob(TrainingRequest(workspace, KEY), with_gpu(IMPATIENT))


@pytest.mark.slow
def test_a_pod_that_outstays_its_deletion_counts_as_a_lost_node(workspace, plane, jobs, monkeypatch):
    monkeypatch.setattr("svs.cluster.trainjob.OVERDUE", timedelta(0))
    settings = with_gpu("distributed.start_minutes=0.5")
    jobs.create(trainjob(KEY, settings.distributed))
    pod = wait_for(lambda: jobs.pods(NAME), "its pod")[0]["metadata"]["name"]
    plane.call(
        "PATCH", path("jobs", f"{NAME}-node-0"), {"spec": {"backoffLimit": 1}}
    )  # so that it stays active
    with undeletable(plane, "pods", pod):
        plane.call("DELETE", path("pods", pod))
        with pytest.raises(RankFailureError, match=f"{pod} no longer answers"):
            run_trainjob(TrainingRequest(workspace, KEY), settings)


@pytest.mark.slow
def test_a_suspended_job_is_waited_for_through_an_outage_and_a_failed_one_gives_its_cause(
    workspace, plane, jobs, caplog
):
    queued = trainjob(KEY, with_gpu(IMPATIENT).distributed)
    queued["spec"]["suspend"] = True
    jobs.create(queued)
    wait_for(lambda: jobs.get(NAME).get("status"), "its condition")
    with ThreadPoolExecutor() as pool:
        step = pool.submit(run_trainjob, TrainingRequest(workspace, KEY), with_gpu(IMPATIENT))
        try:
            wait_for(lambda: "TrainJob is suspended" in caplog.text or step.done(), "the job's state")
            with plane.api_server_stopped():
                wait_for(lambda: "Waiting for it" in caplog.text or step.done(), "the client to give up")
                time.sleep(1)
            wait_for(lambda: "answers again" in caplog.text or step.done(), "the step to see the job again")
            assert (step.done(), len(jobs.all())) == (False, 1)
        finally:
            failed = {"type": "Failed", "reason": "FailedJobs", "message": "the node was preempted"}
            failed |= {"status": "True", "lastTransitionTime": "2026-01-01T00:00:00Z"}
            plane.call("PATCH", path("jobsets", NAME), {"status": {"conditions": [failed]}}, allow=[404])
        with pytest.raises(RankFailureError, match="the node was preempted"):
            step.result()
    assert jobs.all() == []


@pytest.mark.slow
def test_a_pod_that_is_gone_has_no_log_but_a_refusal_is_an_error(workspace, plane, jobs, monkeypatch):
    assert jobs.log("gone", 60) == []
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-node", Path("kubeconfig")))
    with pytest.raises(UserError, match=r"pods/log.*apply infra/"):
        TrainJobs.from_environment().log("gone", 60)
    with pytest.raises(UserError, match=r"cannot get resource \"trainjobs\".*apply infra/"):
        run_trainjob(TrainingRequest(workspace, KEY), with_gpu())

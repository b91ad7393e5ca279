"""What a real API server makes of svs's manifests and TrainJobs, and what `svs doctor` then says."""

import copy
from pathlib import Path

import pytest
import yaml

from svs.cluster.connection import KubernetesApi
from svs.cluster.preflight import check_crds
from svs.cluster.trainjob_api import TrainJobs
from svs.cluster.trainjob_spec import MANAGER
from svs.errors import UserError
from tests.cluster.control_plane import NAMESPACE, path
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.cluster.services import wait_for
from tests.commands import svs

pytestmark = pytest.mark.slow

LARGE = ["nodes=2", "gpus=2", "spot=true", "tolerations=[ml]"]


def compiled_trainjob(*distributed):
    svs(
        "pipeline",
        "compile",
        "--trainjob",
        "job.yaml",
        *(f"--set=distributed.{each}" for each in distributed),
    )
    return yaml.safe_load(Path("job.yaml").read_text())


@pytest.fixture
def jobs(plane, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-pipeline", Path("kubeconfig")))
    return TrainJobs(KubernetesApi(), NAMESPACE)


@pytest.mark.parametrize("distributed", [[], LARGE])
def test_trainers_webhook_admits_the_job(jobs, plane, distributed):
    jobs.create(compiled_trainjob(*distributed), dry_run=True)
    assert ("svs-pipeline", "create", "trainjobs", 201) in plane.calls()


def test_each_rule_of_the_webhook_refuses_a_job_that_breaks_it(jobs):
    good = compiled_trainjob(*LARGE)
    patch = ["spec", "runtimePatches", 0]
    job = [*patch, "trainingRuntimeSpec", "template", "spec", "replicatedJobs", 0]
    pod = [*job, "template", "spec", "template", "spec"]
    for *parents, field, value, refusal in [
        (*patch, "manager", "svs", "domain-prefixed path"),
        ("spec", "runtimeRef", "kind", "Other", "unsupported runtime"),
        ("spec", "trainer", "env", 0, "name", "PET_NNODES", "reserved envs"),
        (*job, "name", "worker", "replicated job that doesn't exist"),
        (*pod, "containers", 0, "name", "main", "container that doesn't exist"),
        (*pod, "containers", 0, "env", [{"name": "A"}], "must not have envs"),
        (*pod, "containers", 0, "volumeMounts", 0, "mountPath", "", "mountPath"),
        (*pod, "tolerations", 0, "value", "true", "invalid toleration"),
        (*pod, "volumes", 0, "emptyDir", "size", "1Gi", "unknown field"),
        ("metadata", "name", "a" * 51, "name is too long"),
    ]:
        part = bad = copy.deepcopy(good)
        for parent in parents:
            part = part[parent]
        part[field] = value
        with pytest.raises(UserError, match=refusal):
            jobs.create(bad, dry_run=True)


def test_kubernetes_own_validator_agrees_about_the_manager(plane):
    """A Job's `managedBy` is checked by the function that Trainer's webhook calls."""
    pod = {"spec": {"restartPolicy": "Never", "containers": [{"name": "main", "image": "svs"}]}}

    def is_valid(manager):
        job = {"metadata": {"name": "probe"}, "spec": {"managedBy": manager, "template": pod}}
        return plane.call("POST", path("jobs") + "?dryRun=All", job, allow=[422]) is not None

    assert (is_valid(MANAGER), is_valid("svs")) == (True, False)


@pytest.fixture
def examine(plane, kfp, monkeypatch):
    """`svs doctor`'s finding on the TrainJob, in the dashboard's pod."""
    kfp.namespaces = {NAMESPACE}
    monkeypatch.setenv("SVS_NAMESPACE", NAMESPACE)
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-dashboard", Path("kubeconfig")))

    def finding(*assignments, status):
        report = svs("doctor", "--json", *(f"--set={each}" for each in assignments), status=status).json
        assert [found["part"] for found in report if found["state"] == "failed"] == ["TrainJob"] * bool(
            status
        )
        return report[-1]["detail"]

    return finding


def test_the_doctor_tries_the_job_as_the_pipeline_and_makes_none(plane, examine):
    assert "as system:serviceaccount:kubeflow:svs-pipeline was admitted" in examine(status=0)
    assert plane.items("trainjobs") == []
    assert [call for call in plane.calls() if call[3] == 403] == []
    assert "must be created before" in examine("distributed.runtime=other", status=2)


def test_the_doctor_fails_on_a_403(plane, examine, monkeypatch):
    assert "cannot impersonate" in examine("cluster.service_account=default", status=2)
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-cleanup", Path("kubeconfig")))
    monkeypatch.setenv("SVS_TRAINJOB", "1")
    assert (
        "may not create trainjobs, get trainjobs, get jobsets, get pods, list pods, get pods/log in"
        in examine(status=2)
    )


def test_the_doctor_holds_the_nodes_to_the_namespaces_quota(plane, examine):
    plane.kubectl("create", "quota", "team", "--hard=requests.nvidia.com/gpu=3,limits.memory=0.1Ti")
    wait_for(lambda: plane.items("resourcequotas")[0]["status"], "the quota")
    examine("distributed.nodes=3", "distributed.gpus=1", status=0)
    said = examine("distributed.nodes=2", "distributed.gpus=2", status=2)
    assert "allows 3 of requests.nvidia.com/gpu, and the TrainJob needs 2 × 2" in said


def test_the_doctor_reads_the_releases_of_trainer_and_kserve_off_their_controllers(plane, monkeypatch):
    def install(name, tag):
        plane.kubectl("delete", "deployment", name, "--ignore-not-found")
        plane.kubectl("create", "deployment", name, f"--image=registry.example:5000/manager:{tag}")

    trainer, kserve = "kubeflow-trainer-controller-manager", "kserve-controller-manager"
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-dashboard", Path("kubeconfig")))
    try:
        install(trainer, "v2.3.0")
        install(kserve, "latest")
        assert check_crds().startswith("Trainer 2.3 and KServe (check that it is 0.16 or later")
        install(kserve, "v0.15.2")
        with pytest.raises(UserError, match=r"KServe 0\.15, and svs needs 0\.16"):
            check_crds()
        install(trainer, "v2.1.0")
        with pytest.raises(UserError, match=r"Trainer 2\.1, and svs needs 2\.2"):
            check_crds()
    finally:
        plane.kubectl("delete", "deployment", trainer, kserve)
    assert KubernetesApi().get("/apis/absent.example/v1") is None  # the real server's 404 is no gateway's

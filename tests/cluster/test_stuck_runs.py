"""Runs whose pods never start, on the real control plane, and a multi-user KFP in front of it."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from svs.cluster.connection import KubernetesApi
from svs.cluster.kfp import Kubeflow
from svs.cluster.kfp_login import PROJECTED_TOKEN
from svs.cluster.waiting import RunPods
from svs.launch import stuck
from svs.launch.runs import get_run
from svs.runs.records import read_run, update_run
from tests.cluster.control_plane import NAMESPACE, path
from tests.cluster.kfp_driver import Driver
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.cluster.kfp_multi_user import MultiUser
from tests.cluster.pods import PRIVATE_REGISTRY
from tests.cluster.services import wait_for
from tests.commands import svs
from tests.dashboard.page_client import PageClient, text
from tests.launch.webhook_server import webhook_server
from tests.server_process import listening

pytestmark = pytest.mark.slow

NO_GPU = ["--set=cluster.prepare.gpus=1"]
NO_IMAGE = ["--image", f"{PRIVATE_REGISTRY}/svs:1"]


@pytest.fixture
def driver(plane, kfp, workspace, tmp_path, monkeypatch):
    """This process has the dashboard's account, and Argo makes the runs' pods."""
    kfp.namespaces = {NAMESPACE}
    monkeypatch.setenv("SVS_NAMESPACE", NAMESPACE)
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url)
    monkeypatch.setenv("SVS_WEBHOOK_KEY", "a key")
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-dashboard", Path("kubeconfig")))
    yield (running := Driver(kfp, plane, plane.kubelet, tmp_path))
    plane.kubectl("delete", "workflows", "--all")
    running.wait()


def scheduled_run(kfp, address, *options):
    svs("schedule", "add", "weekly", "--cron", "0 3 * * 1", "--webhook", address, *options)
    return kfp.trigger(*kfp.recurringruns.values())


def listed():
    return " ".join(svs("runs", "list").out.split())


@pytest.mark.parametrize(
    ("options", "quota", "reason"),
    [
        (NO_IMAGE, None, f'Back-off pulling image "{PRIVATE_REGISTRY}/svs:1"'),
        (NO_GPU, None, "Insufficient nvidia.com/gpu"),
        ([], "pods=0", "exceeded quota"),
    ],
)
def test_a_step_that_cannot_start_shows_why_and_fails_at_its_deadline(
    plane, kfp, driver, workspace, options, quota, reason
):
    if quota:
        plane.kubectl("create", "quota", "team", f"--hard={quota}")
        wait_for(lambda: plane.items("resourcequotas")[0]["status"], "the quota")
    with webhook_server() as (address, posts):
        run = scheduled_run(kfp, address, *options)
        wait_for(lambda: reason in listed(), "the reason", seconds=60)
        assert (get_run(workspace, run.run_id).state, posts) == ("running", [])
        has_waited(workspace, run.run_id, minutes=31)
        failed = get_run(workspace, run.run_id)
    assert (failed.state, failed.waiting) == ("failed", None)
    assert [(message["state"], reason in message["summary"]) for message in posts] == [("failed", True)]
    driver.wait()
    assert run.state == "FAILED"  # so KFP starts the schedule's next run


def has_waited(workspace, run_id, minutes):
    waiting = read_run(workspace, run_id).waiting
    since = datetime.now(UTC) - timedelta(minutes=minutes)
    update_run(workspace, run_id, waiting=waiting.model_dump() | {"since": since.isoformat()})


def test_no_deadline_holds_in_a_queue_or_behind_the_runs_own_pod(plane, kfp, driver, workspace):
    run_id = svs("pipeline", "submit", "--json", *NO_GPU, "--set=cluster.start_minutes=5").json["run_id"]
    [first] = wait_for(lambda: plane.items("pods"), "the first pod")

    def add_pod(name, **spec):
        metadata = {"name": name, "labels": {"pipeline/runid": run_id}}
        plane.call("POST", path("pods"), {"metadata": metadata, "spec": first["spec"] | spec})

    def state_after(minutes):
        get_run(workspace, run_id)
        has_waited(workspace, run_id, minutes)
        return get_run(workspace, run_id).state

    add_pod("sibling")
    plane.call("PATCH", path("pods", "sibling", "status"), {"status": {"phase": "Running"}})
    assert state_after(600) == "running"
    assert "The prepare step waits for its turn" in text(PageClient(workspace).get(f"/runs/{run_id}"))
    plane.call("DELETE", path("pods", "sibling"))
    assert state_after(4) == "running"

    done = {"metadata": {"labels": {"workflows.argoproj.io/completed": "true"}}}
    plane.call("PATCH", path("pods", first["metadata"]["name"]), done)
    add_pod("gated", schedulingGates=[{"name": "kueue.x-k8s.io/admission"}])
    assert state_after(600) == "running"
    plane.call("PATCH", path("pods", "gated"), {"spec": {"schedulingGates": None}})
    assert (state_after(4), state_after(6)) == ("running", "failed")


def test_a_volume_that_cannot_be_mounted_is_known_from_its_event(plane, driver):
    pod = plane.call("GET", path("cronjobs", "svs-cleanup"))["spec"]["jobTemplate"]["spec"]["template"]
    pod["metadata"] = {"name": "mounting", "labels": {"pipeline/runid": "a-run"}}
    pod["spec"]["nodeName"] = "elsewhere"
    made = plane.call("POST", path("pods"), pod)["metadata"]
    subject = {"kind": "Pod", "namespace": NAMESPACE, "name": "mounting", "uid": made["uid"]}
    event = {"type": "Warning", "reason": "FailedMount", "message": 'configmap "roots" not found'}
    plane.call("POST", path("events"), event | {"metadata": {"name": "mounting"}, "involvedObject": subject})
    obstacle = RunPods(KubernetesApi(), NAMESPACE, "a-run").obstacle(workflow={})
    assert obstacle.reason == 'FailedMount, configmap "roots" not found'


def test_a_run_fails_if_its_workflow_is_deleted_but_not_if_it_was_never_seen(plane, kfp, driver, workspace):
    seen, unseen = (svs("pipeline", "submit", *NO_GPU, "--json").json["run_id"] for _ in range(2))
    stuck._workflow_seen.remove(unseen)
    plane.kubectl("delete", "workflows", "--all")
    assert "Workflow was deleted" in get_run(workspace, seen).error
    assert get_run(workspace, unseen).state == "running"


def test_a_run_that_is_terminated_in_kfp_is_heard_of_without_its_last_pod(plane, kfp, driver, workspace):
    with webhook_server() as (address, posts), listening(["dashboard"]):  # and nobody opens a page
        run = scheduled_run(kfp, address, *NO_GPU)
        wait_for(lambda: plane.items("pods"), "the first pod")
        Kubeflow().terminate(run.run_id)
        driver.wait()
        assert plane.kubelet.containers == {}
        wait_for(lambda: posts, "the webhook", seconds=60)
    assert (posts[0]["state"], read_run(workspace, run.run_id).state) == ("cancelled", "cancelled")


def test_the_dashboard_may_use_a_multi_user_kfp_with_the_token_that_its_pod_gets(
    plane, kfp, workspace, monkeypatch
):
    def log_in(account, audiences):
        request = {"spec": {"audiences": audiences}}
        token = plane.call("POST", path("serviceaccounts", account, "token"), request)["status"]["token"]
        Path("token").write_text(token)

    kfp.namespaces, kfp.multi_user = {NAMESPACE}, MultiUser(plane)
    monkeypatch.setenv("SVS_NAMESPACE", NAMESPACE)
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url)
    monkeypatch.setenv("SVS_KFP_TOKEN_FILE", "token")
    pod = plane.call("GET", f"/apis/apps/v1/namespaces/{NAMESPACE}/deployments/svs-dashboard")
    pod = pod["spec"]["template"]["spec"]
    folders = {mount["name"]: mount["mountPath"] for mount in pod["containers"][0]["volumeMounts"]}
    audiences = [
        token["audience"]
        for volume in pod["volumes"]
        for source in volume.get("projected", {}).get("sources", [])
        if (token := source["serviceAccountToken"])
        and Path(folders[volume["name"]], token["path"]) == PROJECTED_TOKEN
    ]
    log_in(pod["serviceAccountName"], audiences)
    run_id = svs("pipeline", "submit", "--json").json["run_id"]
    svs("schedule", "add", "weekly", "--cron", "0 3 * * 1")
    for command in (["runs", "cancel", run_id], ["runs", "resume", run_id, "--detach"], ["runs", "list"]):
        assert "did not" not in svs(*command).err
    for command in (["pause", "weekly"], ["resume", "weekly"], ["list"], ["remove", "weekly"]):
        assert "did not" not in svs("schedule", *command).err
    assert kfp.recurringruns == {}

    log_in(pod["serviceAccountName"], [])  # the token that every pod has
    assert "audience pipelines.kubeflow.org" in " ".join(svs("pipeline", "submit", status=2).err.split())
    log_in("svs-cleanup", audiences)
    assert "Role svs-dashboard" in " ".join(svs("pipeline", "submit", status=2).err.split())

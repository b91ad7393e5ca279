"""svs through the real `kfp.Client`, against the stand-in API. Pods run in test_rehearsal.py."""

import json
import logging
import socket
import threading
from pathlib import Path

import kfp_server_api as api
import pytest
import yaml

from svs.cluster import kfp_login
from svs.cluster.kfp import Kubeflow
from svs.errors import UserError
from svs.launch.definition import pipeline_arguments
from svs.launch.runs import get_run, list_runs, run_log, start_run
from svs.runs import pod
from svs.runs.step_context import step_context
from tests.cluster import argo
from tests.cluster.kfp_api import task_detail
from tests.cluster.kfp_fixtures import in_pod as in_pod
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.cluster.services import postgres
from tests.commands import svs
from tests.tiny import tiny

IMAGE = "registry.example/svs:1.2"
SECRET = "s3cr3t-value"


def compiled(*arguments):
    """The steps' tasks, containers and pods, each by the task's name."""
    spec, platform = yaml.safe_load_all(
        Path(svs("pipeline", "compile", *arguments, "--json").json["pipeline"]).read_text()
    )
    dags = [part["dag"] for part in [spec["root"], *spec["components"].values()] if "dag" in part]
    pods = platform["platforms"]["kubernetes"]["deploymentSpec"]["executors"]
    tasks = {name: task for dag in dags for name, task in dag["tasks"].items() if f"exec-{name}" in pods}
    containers = {name: spec["deploymentSpec"]["executors"][f"exec-{name}"]["container"] for name in tasks}
    return tasks, containers, {name: pods[f"exec-{name}"] for name in tasks}


def cached(tasks):
    return {name for name, task in tasks.items() if task["cachingOptions"].get("enableCache")}


def test_each_step_gets_its_pod():
    changes = ["search_pods=3", "search.gpus=1", "search.memory=20Gi", "scratch=200Gi", "retries=5"]
    tasks, containers, pods = compiled("--image", IMAGE, *(f"--set=cluster.{change}" for change in changes))
    searches = ["search", "search-2", "search-3"]
    assert set(tasks) == {"prepare", *searches, "train", "evaluate", "register", "promote", "finish"}
    assert tasks["train"]["dependentTasks"] == searches
    assert cached(tasks) == {*searches, "train", "evaluate", "register"}
    for name, container in containers.items():
        resources, variables = (
            container["resources"],
            {each["name"]: each["value"] for each in container["env"]},
        )
        assert container["image"] == IMAGE
        assert ("accelerator" in resources, "tolerations" in pods[name]) == (name in searches,) * 2
        assert (resources["resourceMemoryLimit"] == "20Gi") == (name in searches)
        assert tasks[name].get("retryPolicy", {}).get("maxRetryCount") == (None if name == "finish" else 5)
        assert pods[name]["emptyDirMounts"][0]["sizeLimit"] == "200Gi"
        assert (variables.get("SVS_TRAINJOB"), variables.get("SVS_IMAGE")) == (
            ("1", IMAGE) if name == "train" else (None, None)
        )


@pytest.mark.parametrize("days", [0, 30])
def test_argo_retries_a_step_that_crashes_or_loses_its_pod_however_long_it_has_run(days):
    tasks = compiled("--set=cluster.kfp_version=2.18")[0]
    for name in tasks.keys() - {"finish"}:
        retry = tasks[name]["retryPolicy"]
        for phase in ("Failed", "Error"):
            assert [argo.retry_delay(retry, phase, n, days * 86_400) is not None for n in (1, 2, 3)] == [
                True,
                True,
                False,
            ]


def test_compile_also_writes_the_trainjob_or_neither_file():
    options = ["pipeline", "compile", "--image", IMAGE, "--trainjob"]
    assert "cannot be shared by 8" in svs(*options, "job.yaml", "--set=distributed.nodes=8", status=2).err
    assert "svs data push" in svs(*options, "job.yaml", "--data", "my/stems", status=2).err
    assert "a file of its own" in svs(*options, "pipeline.yaml", status=2).err
    assert not list(Path().glob("*.yaml"))
    written = svs(*options, "job.yaml", "--set=distributed.nodes=2", "--json").json
    assert written == {"pipeline": "pipeline.yaml", "trainjob": "job.yaml"}
    spec = yaml.safe_load(Path("job.yaml").read_text())["spec"]
    assert (spec["trainer"]["image"], spec["trainer"]["numNodes"]) == (IMAGE, 2)


@pytest.mark.parametrize("image", ["svs", "svs:latest", "registry.example:5000/svs"])
def test_nothing_is_cached_behind_an_image_name_that_moves(image):
    assert cached(compiled("--image", image)[0]) == set()


def test_a_run_that_does_not_search_has_one_search_pod():
    assert "search-2" not in compiled("--set", "search.trials=0")[0]


def test_the_size_of_the_pods_is_not_among_the_arguments_that_kfp_caches_by():
    plain = pipeline_arguments(tiny())
    assert (
        pipeline_arguments(tiny("cluster.search.memory=64Gi", "cluster.retries=0", "serve.port=1")) == plain
    )
    assert pipeline_arguments(tiny("train.steps=13")) != plain


@pytest.mark.parametrize(("text", "opening"), [("[[Index]]", "[["), ("$(SVS_TOKEN)", "$")])
def test_neither_kfp_nor_kubernetes_finds_a_placeholder_in_a_users_text(text, opening):
    argument = pipeline_arguments(tiny(f"data.licence='{text}'"))["settings"]
    assert opening not in argument
    assert json.loads(argument)["data"]["licence"] == text


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["--data", "my/stems"], "svs data push"),
        (["--set", "train.init=models/old"], "svs models register"),
        (["--out", "pipeline.txt"], "ends in .yaml"),
        (["--set", "cluster.scratch=lots"], "cluster.scratch: should be a size such as 8Gi"),
        (["--set", "cluster.namespace=My_Team"], "cluster.namespace: should be lower-case"),
        (["--image", "my image"], "cluster.image: should be"),
    ],
)
def test_what_a_cluster_could_not_run_is_refused(arguments, remedy):
    assert remedy in svs("pipeline", "compile", *arguments, status=2).err
    assert not list(Path().glob("*pipeline*"))


def test_submit_starts_a_run_in_the_namespace_and_sends_no_secret(kfp, workspace, monkeypatch):
    kfp.namespaces, kfp.login = {"team-a"}, ("Authorization", f"Bearer {SECRET}")
    for name in ("SVS_KFP_TOKEN", "SVS_TOKEN", "MLFLOW_TRACKING_PASSWORD"):
        monkeypatch.setenv(name, SECRET)
    done = svs("pipeline", "submit", "--namespace", "team-a", "--data", "gs://b/stems", "--json")
    [run] = kfp.runs.values()
    assert done.json == {"run_id": run.run_id, "url": f"{Kubeflow().host}/#/runs/details/{run.run_id}"}
    assert (kfp.experiments[run.experiment_id].namespace, run.service_account) == ("team-a", "svs-pipeline")
    assert json.loads(run.runtime_config.parameters["settings"])["data"]["source"] == "gs://b/stems"
    record = get_run(workspace, run.run_id)
    assert (record.backend, record.state) == ("kfp", "running")
    assert SECRET not in str([kfp.requests, done, record])


@pytest.mark.parametrize(
    ("variable", "value", "header", "sent"),
    [
        ("SVS_KFP_TOKEN", f"{SECRET}\n", "Authorization", f"Bearer {SECRET}"),
        ("SVS_KFP_TOKEN_FILE", "token", "Authorization", f"Bearer {SECRET}"),
        ("KF_PIPELINES_SA_TOKEN_PATH", "token", "Authorization", f"Bearer {SECRET}"),
        ("SVS_KFP_COOKIE", f"authservice_session={SECRET}", "Cookie", f"authservice_session={SECRET}"),
        ("SVS_KFP_COOKIE", f"{SECRET}|17|c2ln=", "Cookie", f"oauth2_proxy_kubeflow={SECRET}|17|c2ln="),
        ("SVS_KFP_COOKIE", "YQ==|17|c2ln=", "Cookie", "oauth2_proxy_kubeflow=YQ==|17|c2ln="),
        ("SVS_KFP_IAP_CLIENT_ID", "client", "Authorization", "Bearer for-client"),
    ],
)
def test_each_kind_of_credentials_is_sent(kfp, monkeypatch, variable, value, header, sent):
    monkeypatch.setattr("kfp.client.auth.get_auth_token", lambda client, *_: (f"for-{client}", False))
    Path("token").write_text(SECRET)
    kfp.login = (header, sent)
    with pytest.raises(UserError, match="asks for a login"):
        Kubeflow().recurring()
    monkeypatch.setenv(variable, value)
    assert Kubeflow().recurring() == {}


def test_a_rotated_token_is_read_again(kfp, monkeypatch):
    monkeypatch.setenv("SVS_KFP_TOKEN_FILE", "token")
    Path("token").write_text("old")
    kubeflow, kfp.login = Kubeflow(), ("Authorization", "Bearer new")
    Path("token").write_text("new")
    assert kubeflow.recurring() == {}


def test_refusals_give_the_remedy_and_leave_no_run(kfp, monkeypatch, workspace):
    def refusal(**environment):
        with monkeypatch.context() as patch:
            for name, value in environment.items():
                patch.setenv(name, value)
            said = svs("pipeline", "submit", status=2).err
        assert SECRET not in said
        return said

    assert "Set SVS_KFP_HOST" in refusal(SVS_KFP_HOST="")
    with_password = kfp.environment["SVS_KFP_HOST"].replace("//", f"//me:{SECRET}@")
    assert "plain address" in refusal(SVS_KFP_HOST=with_password)
    forbidden = " ".join(refusal(SVS_NAMESPACE="other").split())
    assert "namespace other" in forbidden
    assert "Failed to authorize the request" in forbidden
    assert "line break" in refusal(SVS_KFP_TOKEN=f"{SECRET}\nmore")
    assert "not a file" in refusal(SVS_KFP_TOKEN_FILE="nowhere")
    monkeypatch.setattr("kfp.client.auth.get_auth_token", lambda *_: (None, False))
    assert "no IAP token" in refusal(SVS_KFP_IAP_CLIENT_ID="client")
    kfp.login, kfp.login_page = ("Cookie", "fresh"), True
    assert "asks for a login" in refusal(SVS_KFP_COOKIE=SECRET)
    assert (kfp.runs, list_runs(workspace)) == ({}, [])


def test_a_kfp_that_does_not_answer_hangs_nothing_and_fails_no_run(kfp, monkeypatch, workspace):
    run_id = start_run(workspace, tiny(), "anna", backend="kfp")
    monkeypatch.setattr(kfp_login, "PATIENCE", (1, 0.05))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("SVS_KFP_HOST", f"http://127.0.0.1:{silent.getsockname()[1]}")
        listed = svs("runs", "list", "--json")
        assert "cannot be reached" in svs("runs", "cancel", run_id, status=2).err
    assert listed.err.count("cannot be reached") == 1
    assert [(run["state"], run["actor"]) for run in listed.json] == [("running", "anna")]
    assert get_run(workspace, run_id).state == "running"


def test_runs_are_listed_across_pages_with_those_that_kfp_started_itself(kfp, workspace):
    first = kfp.runs[start_run(workspace, tiny(), "anna", backend="kfp")]
    others = [kfp.trigger(first) for _ in range(5)]
    kfp.set_state(others[0], "SUCCEEDED")
    kfp.set_state(others[1], "FAILED")
    kfp.set_task(others[1], task_detail("prepare-driver", "Failed"))
    kfp.answer("POST", f"/pipeline/apis/v2beta1/runs/{others[2].run_id}:terminate", {}, "")
    others[3].runtime_config = api.V2beta1RuntimeConfig(parameters={"of": "another pipeline"})

    runs = {run.id: run for run in list_runs(workspace)}
    states = [runs[run.run_id].state if run.run_id in runs else None for run in [first, *others]]
    assert states == ["running", "succeeded", "failed", "cancelled", None, "running"]
    assert "prepare-driver failed" in runs[others[1].run_id].error
    assert all(run.url.endswith(run.id) and run.seconds >= 0 for run in runs.values())
    assert [
        query.get("page_token") for _, path, query, _ in kfp.requests if path.endswith("/runs") and query
    ] == [None, "2", "4"]

    del kfp.runs[first.run_id]
    assert "no longer has this run" in get_run(workspace, first.run_id).error


def test_cancel_and_resume_reach_kfp_and_a_cancelled_runs_pod_does_no_work(kfp, workspace, in_pod):
    run_id, settings = start_run(workspace, tiny(), "anna", backend="kfp"), tiny().model_dump_json()
    in_pod(run_id)
    with step_context("search", settings):
        pass
    assert "is cancelled" in svs("runs", "cancel", run_id).out
    assert [status.state for status in kfp.runs[run_id].state_history] == ["PENDING", "CANCELING", "FAILED"]
    with pytest.raises(SystemExit, match="cancelled"), step_context("train", settings):
        pytest.fail("The step ran.")

    svs("runs", "resume", run_id, "--detach")
    resumed = get_run(workspace, run_id)
    assert (kfp.runs[run_id].state, resumed.state, list(resumed.steps)) == ("RUNNING", "running", ["search"])
    assert "is running" in svs("runs", "resume", run_id, status=2).err


def test_a_failed_pod_leaves_its_cause_and_its_log(kfp, workspace, in_pod):
    run_id, settings = start_run(workspace, tiny(), "anna", backend="kfp"), tiny().model_dump_json()
    in_pod(run_id)
    with pytest.raises(ZeroDivisionError), step_context("train", settings):
        _ = 1 / 0
    with pytest.raises(SystemExit, match=r"The train step failed\. ZeroDivisionError"):
        pod.finish_pod_run()
    nodes = {"prepare": "Succeeded", "train-driver": "Succeeded", "train": "Failed", "executor(0)": "Failed"}
    for name, phase in nodes.items():
        kfp.set_task(kfp.runs[run_id], task_detail(name, phase))
    log = svs("runs", "logs", run_id).out
    assert all(part in log for part in ["train: ZeroDivisionError", "Traceback"])
    pods = f"Its pods: kubectl get pods -n svs -l pipeline/runid={run_id}\n"
    assert run_log(workspace, run_id).endswith(f"by zero\nprepare: succeeded\ntrain: failed\n{pods}")
    assert run_log(workspace, run_id, last_bytes=7) == pods[-7:]

    kfp.set_state(kfp.runs[run_id], "RUNNING")  # by the Retry button in KFP's interface
    with step_context("train", settings):
        assert get_run(workspace, run_id).state == "running"


@pytest.mark.parametrize(("cause", "attempts"), [(None, 1), (ConnectionError(), 3)])
def test_a_retry_repeats_the_work_after_an_outage_but_not_after_a_mistake(
    kfp, workspace, in_pod, cause, attempts
):
    run_id, settings, worked = (
        start_run(workspace, tiny(), "anna", backend="kfp"),
        tiny().model_dump_json(),
        [],
    )
    in_pod(run_id)

    def attempt():
        with step_context("search", settings, pod=1):
            worked.append(True)
            raise UserError("Put it right.") from cause

    for _ in range(3):
        with pytest.raises(SystemExit, match="Put it right"):
            attempt()
    assert len(worked) == attempts

    with pytest.raises(SystemExit, match="Put it right" if cause is None else "failed"):
        pod.finish_pod_run()
    with pytest.raises(SystemExit):  # after the Retry button in KFP's interface
        attempt()
    assert len(worked) == attempts + 1


def test_a_pod_says_what_it_lacks(workspace, kfp, in_pod, monkeypatch):
    in_pod(run_id := start_run(workspace, tiny(), "anna", backend="kfp"))
    with pytest.raises(SystemExit):
        pod.begin_pod_run('{"from_a_newer_svs": 1}', "")
    assert "that the image was built from" in get_run(workspace, run_id).error
    monkeypatch.delenv("SVS_BUCKET")
    with pytest.raises(SystemExit, match="no SVS_BUCKET"):
        pod.begin_pod_run(tiny().model_dump_json(), "")


@pytest.mark.slow
def test_a_step_and_its_log_outlast_a_restart_of_postgres(workspace, in_pod, monkeypatch):
    with postgres() as database:
        in_pod("a-run")
        monkeypatch.setenv("SVS_DATABASE_URL", database.environment["SVS_DATABASE_URL"])
        settings = tiny().model_dump_json()
        assert pod.begin_pod_run(settings, "")
        with step_context("search", settings):
            database.stop()
            (restart := threading.Timer(2, database.start)).start()
            logging.getLogger("svs.search").info("said during the outage")
        restart.join()
        assert get_run(workspace, "a-run").steps["search"].state == "succeeded"
        assert "said during the outage" in run_log(workspace, "a-run")

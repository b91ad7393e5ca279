"""Where the steps' pods and a TrainJob's nodes go, and what of the user's they are given."""

import json
from pathlib import Path

import pytest
import yaml

from svs.cluster import placement
from svs.cluster.connection import KubernetesApi
from svs.cluster.trainjob_api import TrainJobs
from svs.cluster.trainjob_spec import EXAMPLE_KEY, trainjob
from svs.launch.definition import example_trainjob, pipeline_arguments
from svs.launch.runs import start_run
from tests.cluster.control_plane import NAMESPACE
from tests.cluster.kfp_driver import step_pod
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.cluster.services import wait_for
from tests.commands import svs
from tests.tiny import tiny

QUEUE = "kueue.x-k8s.io/queue-name"
PRIORITY = "kueue.x-k8s.io/priority-class"
EVERYTHING = [
    "cluster.search.gpus=1",
    "cluster.steps={node_selector: [example.org/pool=cpu, zone=a], tolerations: [batch]}",
    "cluster.steps.labels=[team=audio]",
    f"cluster.gpu_steps={{node_selector: [example.org/pool=gpu], labels: [{QUEUE}=gpus], priority: low}}",
    f"cluster.trainjob={{node_selector: [card=mi300], labels: [{QUEUE}=big, team=audio], priority: high}}",
    "cluster.trainjob.tolerations=[dedicated=ml:NoSchedule]",
    "cluster.gpu_resource=amd.com/gpu",
    "cluster.pull_secrets=[registry]",
    "cluster.variables=['NOTE=$(SVS_TOKEN) a=b']",
    "cluster.secrets=[AWS_SECRET_ACCESS_KEY=own/key]",
    "cluster.ca_bundle=roots/ca.crt",
    "cluster.start_minutes=5",
]


def submitted_pods(kfp, workspace, *assignments):
    run = kfp.runs[start_run(workspace, tiny(*assignments), "anna", backend="kfp")]
    components = run.pipeline_spec["pipeline_spec"]["components"]
    return {
        name: step_pod(run, name, components[f"comp-{name}"], "") for name in ("search", "train", "finish")
    }


def variable(pod, name):
    """Its value if that is read off the pod, or else where it comes from."""
    [source] = [each["valueFrom"] for each in pod["spec"]["containers"][0]["env"] if each["name"] == name]
    if "fieldRef" in source:
        return pod["metadata"]["annotations"][source["fieldRef"]["fieldPath"].split("'")[1]]
    [reference] = source.values()
    return reference["name"], reference["key"]


def test_each_step_is_placed_and_hands_the_trainjobs_placement_on(kfp, workspace, monkeypatch):
    pods = submitted_pods(kfp, workspace, *EVERYTHING)
    for name, pod in pods.items():
        on_gpu = name == "search"
        spec, labels = pod["spec"], pod["metadata"]["labels"]
        assert spec["nodeSelector"] == {"example.org/pool": "gpu" if on_gpu else "cpu", "zone": "a"}
        assert [each["key"] for each in spec["tolerations"]] == ["amd.com/gpu"] * on_gpu + ["batch"]
        assert ("amd.com/gpu" in spec["containers"][0]["resources"]["limits"]) == on_gpu
        assert (labels.get(QUEUE), labels.get(PRIORITY)) == (("gpus", "low") if on_gpu else (None, None))
        assert (labels["team"], spec["imagePullSecrets"]) == ("audio", [{"name": "registry"}])
        assert {"name": "roots", "mountPath": "/etc/svs/ca"} in spec["containers"][0]["volumeMounts"]
        assert variable(pod, "AWS_CA_BUNDLE") == "/etc/svs/ca/ca.crt"
        assert variable(pod, "NOTE") == "$(SVS_TOKEN) a=b"
        assert variable(pod, "AWS_SECRET_ACCESS_KEY") == ("own", "key")
        assert variable(pod, "AWS_ACCESS_KEY_ID") == ("svs-secrets", "AWS_ACCESS_KEY_ID")
        assert variable(pod, "AWS_ENDPOINT_URL") == ("svs-services", "AWS_ENDPOINT_URL")

    monkeypatch.setenv(placement.VARIABLE, variable(pods["train"], placement.VARIABLE))
    settings = tiny(*EVERYTHING, "distributed.cpus=1", "distributed.memory_gb=1", "distributed.gpus=1")
    in_the_step = trainjob(
        EXAMPLE_KEY, settings.distributed, "svs:latest", cluster=placement.from_environment()
    )
    assert in_the_step == example_trainjob(settings)


def test_placement_is_in_no_key_of_kfps_cache(kfp, workspace):
    def cached_by(*assignments):
        run = kfp.runs[start_run(workspace, tiny(*assignments), "anna", backend="kfp")]
        executors = run.pipeline_spec["pipeline_spec"]["deploymentSpec"]["executors"].values()
        parts = [
            [each["container"][part] for part in ("image", "command", "args", "env")] for each in executors
        ]
        return parts, run.runtime_config.parameters

    assert cached_by(*EVERYTHING) == cached_by()
    assert " ".join(json.loads(pipeline_arguments(tiny())["settings"])["cluster"]) == (
        "image namespace service_account pipeline_root search_pods retries cache scratch "
        "prepare search train evaluate promote"
    )


@pytest.mark.parametrize(
    ("assignment", "remedy"),
    [
        ("steps.node_selector=[gpu]", "KEY=VALUE"),
        ("trainjob.labels=['a=b c']", "KEY=VALUE"),
        ("steps.tolerations=[a=b:Never]", "KEY=VALUE:EFFECT"),
        ("gpu_resource=gpu", "such as amd.com/gpu"),
        ("variables=['A={{workflow.name}}']", "without '{{'"),
        ("variables=[SVS_RUN_ID=1]", "svs sets SVS_RUN_ID itself"),
        ("variables=[A=1, A=2]", "A is set twice"),
        ("secrets=[TOKEN=hub]", "NAME=SECRET/KEY"),
        ("ca_bundle=roots", "CONFIGMAP/KEY"),
        ("kfp_version=new", "a release such as 2.16"),
    ],
)
def test_what_kubernetes_would_refuse_is_refused_at_once(assignment, remedy):
    assert remedy in " ".join(svs("settings", f"--set=cluster.{assignment}", status=2).err.split())


@pytest.mark.parametrize(
    ("environment", "assignments", "root"),
    [
        ({"SVS_BUCKET": "s3://b/team/"}, [], "s3://b/team/pipelines"),
        ({"SVS_BUCKET": "gs://b"}, ["cluster.pipeline_root=gs://other"], "gs://other"),
        ({"SVS_BUCKET": "s3://b", "AWS_ENDPOINT_URL": "http://127.0.0.1:1"}, [], None),
    ],
)
@pytest.mark.slow
def test_models_go_to_the_bucket_where_kfp_can_reach_it(
    kfp, workspace, monkeypatch, environment, assignments, root
):
    monkeypatch.delenv("AWS_ENDPOINT_URL", raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    run = kfp.runs[start_run(workspace, tiny(*assignments), "anna", backend="kfp")]
    assert run.runtime_config.pipeline_root == root
    assert run.pipeline_spec["pipeline_spec"].get("defaultPipelineRoot") == root


@pytest.mark.slow
def test_the_api_server_admits_the_placed_pods_and_the_nodes_are_as_asked(plane, kfp, workspace, monkeypatch):
    for name, pod in submitted_pods(kfp, workspace, *EVERYTHING).items():
        pod["metadata"]["name"] = name
        manifest = json.dumps({"apiVersion": "v1", "kind": "Pod", **pod})
        plane.kubectl("create", "--dry-run=server", "--warnings-as-errors", "-f", "-", input=manifest)

    options = [f"--set={each}" for each in [*EVERYTHING, "distributed.gpus=1"]]
    svs("pipeline", "compile", "--trainjob", "job.yaml", *options)
    job = yaml.safe_load(Path("job.yaml").read_text())
    monkeypatch.setenv("KUBECONFIG", plane.config_for("svs-pipeline", Path("kubeconfig")))
    jobs = TrainJobs(KubernetesApi(), NAMESPACE)
    jobs.create(job)
    [node] = wait_for(lambda: jobs.pods(job["metadata"]["name"]), "the node")
    spec, [container] = node["spec"], node["spec"]["containers"]
    assert job["metadata"]["labels"].items() >= {QUEUE: "big", PRIORITY: "high"}.items()
    assert (node["metadata"]["labels"]["team"], QUEUE in node["metadata"]["labels"]) == ("audio", False)
    assert (spec["nodeSelector"], spec["imagePullSecrets"]) == ({"card": "mi300"}, [{"name": "registry"}])
    assert {"key": "dedicated", "operator": "Equal", "value": "ml", "effect": "NoSchedule"} in spec[
        "tolerations"
    ]
    assert container["resources"]["limits"]["amd.com/gpu"] == "1"
    assert {"name": "NOTE", "value": "$$(SVS_TOKEN) a=b"} in container["env"]
    assert variable(node, "AWS_SECRET_ACCESS_KEY") == ("own", "key")
    assert {"name": "ca-bundle", "mountPath": "/etc/svs/ca"} in container["volumeMounts"]

"""Each overlay against upstream's schemas, and against what svs's own code expects of it."""

import copy
import json
import shutil
from functools import cache
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import typer
import yaml

from svs.cli import app
from svs.cluster import preflight, step_pods, trainjob_api
from svs.runs.pod import SHARED
from svs.serving.inference import LIVE, READY
from svs.settings import Settings
from tests.infra.manifests import OVERLAYS, ROOT, SCHEMAS, environment, of_kind, output, pods, rendered

CUSTOM = {
    "ClusterTrainingRuntime": "trainer.kubeflow.org_clustertrainingruntimes.yaml",
    "InferenceService": "serving.kserve.io_inferenceservices.yaml",
}
KUBERNETES = "1.33"
STEP = {"app.kubernetes.io/part-of": "svs"}  # the label that `kfp_pods.place` gives


@pytest.fixture(params=OVERLAYS)
def overlay(request):
    return request.param


@cache
def schema(kind, api_version):
    crd = yaml.load(Path(SCHEMAS, CUSTOM[kind]).read_text(), yaml.CSafeLoader)["spec"]
    versions = {f"{crd['group']}/{version['name']}": version for version in crd["versions"]}
    return jsonschema.Draft7Validator(_closed(versions[api_version]["schema"]["openAPIV3Schema"]))


def _closed(schema):
    """`schema`, with unknown fields forbidden."""
    if "properties" in schema:
        fields = {name: _closed(field) for name, field in schema["properties"].items()}
        return schema | {"properties": fields, "additionalProperties": False}
    return schema | ({"items": _closed(schema["items"])} if "items" in schema else {})


def misspelt(resource):
    return json.loads(json.dumps(resource).replace("volumeMounts", "volumeMount"))


def test_the_built_in_resources_pass_strict_validation(overlay):
    for resource in rendered(overlay):
        if resource["kind"] not in CUSTOM:  # a kind without a schema raises, where the command only warns
            kubernetes_validate.validate(resource, KUBERNETES, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt(of_kind(overlay, "Deployment")["svs-mlflow"]), KUBERNETES, True)


@pytest.mark.skipif(not SCHEMAS, reason="SVS_TEST_SCHEMAS does not name the folder of upstream's CRDs")
@pytest.mark.parametrize("kind", CUSTOM)
def test_the_custom_resources_pass_upstreams_schemas_and_misspelt_ones_do_not(overlay, kind):
    (resource,) = of_kind(overlay, kind).values()
    schema(kind, resource["apiVersion"]).validate(resource)
    assert not schema(kind, resource["apiVersion"]).is_valid(misspelt(resource))


def test_every_pod_is_confined_limited_and_probed(overlay):
    for _, pod in pods(overlay).values():
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["resources"]["limits"]["memory"]
        assert pod.get("restartPolicy") == "Never" or {"readinessProbe", "livenessProbe"} <= container.keys()
        assert {mount["name"] for mount in container.get("volumeMounts", [])} - {"data"} == {
            volume["name"] for volume in pod.get("volumes", [])
        }
        if account := pod.get("serviceAccountName"):
            assert account in of_kind(overlay, "ServiceAccount")
        else:
            assert pod["automountServiceAccountToken"] is False


def test_no_pod_but_the_dashboard_gets_an_istio_sidecar(overlay):
    label = "sidecar.istio.io/inject"
    assert [name for name, (labels, _) in pods(overlay).items() if labels.get(label) != "false"] == [
        "svs-dashboard"
    ]


def test_torchrun_leaves_its_ranks_most_of_the_pods_grace_period(overlay):
    grace = pods(overlay)["svs-node"][1]["terminationGracePeriodSeconds"]
    assert grace - 10 <= int(environment(overlay, "svs-node")["TORCH_ELASTIC_SHUTDOWN_TIMEOUT"]) < grace


def test_each_pod_is_given_the_addresses_that_its_code_needs(overlay):
    given = {name: environment(overlay, name) for name in pods(overlay)}
    assert {*SHARED} <= given["svs-node"].keys() & given["svs-dashboard"].keys()
    assert {"SVS_TOKEN", "MLFLOW_TRACKING_URI"} <= given["svs-server"].keys() - {"SVS_DATABASE_URL"}
    assert given["svs-dashboard"]["SVS_IMAGE"] == pods(overlay)["svs-node"][1]["containers"][0]["image"]
    steps = {*of_kind(overlay, "ConfigMap")[step_pods.CONFIG_MAP]["data"]} & {*step_pods.ADDRESSES}
    steps |= {*of_kind(overlay, "Secret")[step_pods.SECRET]["stringData"]} & {*step_pods.SECRETS}
    assert {*SHARED} <= steps
    host = given["svs-node"]["MLFLOW_TRACKING_URI"].removeprefix("http://")
    assert f"--allowed-hosts={host}," in " ".join(pods(overlay)["svs-mlflow"][1]["containers"][0]["args"])


def test_the_commands_and_probes_are_svs_own(overlay):
    commands = typer.main.get_command(app).commands
    for name in ("svs-dashboard", "svs-server"):
        (container,) = pods(overlay)[name][1]["containers"]
        command = container["command"][1]
        options = commands[command].make_context(command, copy.copy(container["args"])).params
        assert options["port"] == container["ports"][0]["containerPort"]
    assert [container[probe]["httpGet"]["path"] for probe in ("livenessProbe", "readinessProbe")] == [
        LIVE,
        READY,
    ]
    assert pods(overlay)["svs-server"][1]["terminationGracePeriodSeconds"] > Settings().serve.drain_seconds


def test_the_runtime_and_the_role_are_what_the_train_step_uses(overlay):
    settings = Settings()
    runtime = of_kind(overlay, "ClusterTrainingRuntime")[settings.distributed.runtime]
    (job,) = runtime["spec"]["template"]["spec"]["replicatedJobs"]
    assert job["name"] == pods(overlay)["svs-node"][1]["containers"][0]["name"] == trainjob_api.CONTAINER
    binding = of_kind(overlay, "RoleBinding")[settings.cluster.service_account]
    account = {"kind": "ServiceAccount", "name": settings.cluster.service_account, "namespace": "kubeflow"}
    assert binding["subjects"] == [account]
    rules = of_kind(overlay, "Role")[binding["roleRef"]["name"]]["rules"]
    verbs = {resource: {*rule["verbs"]} for rule in rules for resource in rule["resources"]}
    assert all(verbs[resource] == {*needed} for _, resource, needed in preflight.PERMISSIONS)
    assert all("resourceNames" in rule for rule in rules if "secrets" in rule["resources"])
    assert "*" not in json.dumps(rules)


def selects(selector, labels):
    excluded = any(labels.get(rule["key"]) in rule["values"] for rule in selector.get("matchExpressions", []))
    return selector["matchLabels"].items() <= labels.items() and not excluded


def test_only_the_pods_that_need_a_service_reach_it(overlay):
    everyone = {name: labels for name, (labels, _) in pods(overlay).items()} | {"step": STEP, "stranger": {}}
    policies = [policy["spec"] for policy in of_kind(overlay, "NetworkPolicy").values()]

    def callers(name):
        applied = [policy for policy in policies if selects(policy["podSelector"], everyone[name])]
        assert applied, f"{name} is open to all"
        peers = [peer for policy in applied for rule in policy.get("ingress", []) for peer in rule["from"]]
        selectors = [peer["podSelector"] for peer in peers if "podSelector" in peer]
        return {pod for pod, labels in everyone.items() if any(selects(each, labels) for each in selectors)}

    assert callers("svs-mlflow") == everyone.keys() - {"stranger"}
    assert callers("svs-postgres") == everyone.keys() - {"stranger", "svs-server"}
    assert callers("svs-node") == {"svs-node"}
    assert callers("svs-dashboard") == callers("svs-server") == callers("step") == set()


def test_the_gke_script_gives_the_bucket_to_every_account_that_uses_it(tmp_path):
    (gcloud := tmp_path / "gcloud").write_text('#!/bin/sh\necho "$@"\n')
    gcloud.chmod(0o755)
    for program in ("bash", "env"):  # and nothing else, so the real gcloud is out of reach
        (tmp_path / program).symlink_to(shutil.which(program))
    given = {"PATH": str(tmp_path), "PROJECT": "p", "ZONE": "us-east1-b", "BUCKET": "stems"}
    calls = output(ROOT / "infra/overlays/gke/cluster.sh", env=given)
    assert "buckets create gs://stems --project=p --location=us-east1 " in calls
    accounts = of_kind("gke", "ServiceAccount")
    del accounts["svs-cleanup"]  # it talks to Kubernetes alone
    for account in accounts.values():
        assert "/ns/{namespace}/sa/{name} ".format(**account["metadata"]) in calls

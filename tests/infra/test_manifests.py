"""Each overlay against upstream's schemas, and against what svs's own code expects of it."""

import copy
import json
import re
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
from svs.dashboard.security import SecurityPolicy
from svs.runs.pod import SHARED
from svs.serving.inference import LIVE, READY
from svs.settings import Settings
from svs.settings.layers import assignment_layer, resolve
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.commands import svs
from tests.dashboard.page_client import PageClient
from tests.infra.manifests import (
    OVERLAYS,
    ROOT,
    SCHEMAS,
    command_of,
    containers,
    environment,
    guide_block,
    of_kind,
    output,
    pods,
    rendered,
)

CUSTOM = {
    "ClusterTrainingRuntime": "trainer.kubeflow.org_clustertrainingruntimes.yaml",
    "InferenceService": "serving.kserve.io_inferenceservices.yaml",
}
KUBERNETES = "1.33"
STEP = {"app.kubernetes.io/part-of": "svs"}  # the label that `kfp_pods.place` gives


FULL = "gke+components"


@pytest.fixture(params=[FULL if name == "gke" else name for name in OVERLAYS])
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
        # A kind without a schema raises, where the command only warns.
        if resource["kind"] not in (*CUSTOM, "PodMonitor", "PrometheusRule"):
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
    for name, (_, pod) in pods(overlay).items():
        assert pod["securityContext"]["runAsNonRoot"]
        mounted = set()
        for container in containers(overlay, name):
            assert container["securityContext"]["readOnlyRootFilesystem"]
            assert container["resources"]["limits"]["memory"]
            assert ":" in container["image"], "The overlay has not named this image."
            mounted |= {mount["name"] for mount in container.get("volumeMounts", [])}
        assert pod.get("restartPolicy") == "Never" or {"readinessProbe", "livenessProbe"} <= container.keys()
        assert mounted - {"data"} == {volume["name"] for volume in pod.get("volumes", [])}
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


def test_the_server_takes_jobs_only_with_a_volume_that_its_replicas_share(overlay):
    pod = pods(overlay)["svs-server"][1]
    (container,) = pod["containers"]
    command = typer.main.get_command(app).commands["serve"]
    assignments = command.make_context("serve", copy.copy(container["args"])).params["assignments"]
    serve = resolve(map(assignment_layer, assignments)).settings.serve
    assert bool(serve.max_jobs) == (overlay == FULL)
    if serve.max_jobs:
        (mount,) = (each for each in container["volumeMounts"] if each["mountPath"] == serve.job_folder)
        (volume,) = (each for each in pod["volumes"] if each["name"] == mount["name"])
        claim = of_kind(overlay, "PersistentVolumeClaim")[volume["persistentVolumeClaim"]["claimName"]][
            "spec"
        ]
        assert claim["accessModes"] == ["ReadWriteMany"]
        assert int(claim["resources"]["requests"]["storage"].removesuffix("Gi")) > serve.job_gigabytes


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


def test_the_guide_lists_every_component():
    listed = yaml.safe_load(guide_block("yaml", "components:"))["components"]
    assert {Path(each).name for each in listed} == {each.name for each in ROOT.glob("infra/components/*")}


def test_no_overlay_holds_a_secret_and_only_local_has_keys_to_a_store(overlay):
    assert of_kind(overlay, "Secret").keys() == {"svs-postgres", "svs-secrets"}
    assert all("namespace" not in each["metadata"] for each in of_kind(overlay, "Secret").values())
    for pod in ("svs-mlflow", "svs-node"):
        assert ("AWS_SECRET_ACCESS_KEY" in environment(overlay, pod)) == (overlay == "local")


def test_a_drain_leaves_one_of_the_servers_pods():
    budget = of_kind(FULL, "PodDisruptionBudget")["svs-server"]["spec"]
    chosen = [spec for labels, spec in pods(FULL).values() if selects(budget["selector"], labels)]
    assert [spec["minReplicas"] - budget["maxUnavailable"] for spec in chosen] == [1]


def test_each_ingress_has_tls_for_its_host():
    for name, host in [("svs-server", "svs.example.com"), ("svs-dashboard", "studio.example.com")]:
        spec = of_kind(FULL, "Ingress")[name]["spec"]
        assert spec["tls"] == [{"hosts": [host], "secretName": f"{name}-tls"}]
        assert [rule["host"] for rule in spec["rules"]] == [host]


def test_the_dashboards_pod_lets_in_its_ingress_and_prometheus(workspace, monkeypatch):
    given = environment(FULL, "svs-dashboard")
    for name in ("SVS_TOKEN", "SVS_CLIENT_TOKEN"):
        monkeypatch.setenv(name, given[name])
    arguments = command_of(containers(FULL, "svs-dashboard")[0], given)[2:]
    options = typer.main.get_command(app).commands["dashboard"].make_context("dashboard", arguments).params
    client = PageClient(workspace, SecurityPolicy.of(options["host"], options["allowed"]))
    visitor = {"Host": "studio.example.com", "Authorization": f"Bearer {given['SVS_TOKEN']}"}
    assert client.get("/runs", headers=visitor).status_code == 200

    monitor = of_kind(FULL, "PodMonitor")["svs"]["spec"]
    (endpoint,) = monitor["podMetricsEndpoints"]
    secret = endpoint["authorization"]["credentials"]
    token = of_kind(FULL, "Secret")[secret["name"]]["stringData"][secret["key"]]
    prometheus = {"Host": f"{given['POD_IP']}:8050", "Authorization": f"Bearer {token}"}
    assert client.get("/metrics", headers=prometheus).status_code == 200
    assert client.get("/runs", headers=prometheus).status_code == 401
    assert environment(FULL, "svs-server")["SVS_CLIENT_TOKEN"] == token
    for pod in monitor["selector"]["matchExpressions"][0]["values"]:
        assert containers(FULL, pod)[0]["ports"][0]["name"] == endpoint["port"]


@pytest.mark.slow
def test_the_schedules_pod_applies_the_guides_file_once(kfp, workspace, monkeypatch):
    (container,) = containers(FULL, "svs-schedules")
    given = environment(FULL, "svs-schedules")
    kfp.namespaces = {given["SVS_NAMESPACE"]}
    for name in ("SVS_NAMESPACE", "SVS_IMAGE", "SVS_BUCKET"):
        monkeypatch.setenv(name, given[name])
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url)
    volumes = {each["name"]: each for each in pods(FULL)["svs-schedules"][1]["volumes"]}
    *command, file = command_of(container, given)[1:]
    (mount,) = (each for each in container["volumeMounts"] if Path(each["mountPath"]) == Path(file).parent)
    files = of_kind(FULL, "ConfigMap")[volumes[mount["name"]]["configMap"]["name"]]["data"]
    Path("declared.yaml").write_text(files[Path(file).name])
    assert svs(*command, "declared.yaml").out == "weekly is added.\n"
    assert svs(*command, "declared.yaml").out == "weekly is unchanged.\n"
    (recurring,) = kfp.recurringruns.values()
    assert given["SVS_IMAGE"] in str(recurring.pipeline_spec)


def calls_of(script, programs, folder, **variables):
    """The arguments and input that a script gives these programs. The real ones are out of its reach."""
    for name in programs:
        (folder / name).write_text('#!/bin/sh\necho "$@"\ncat\n')
        (folder / name).chmod(0o755)
    for name in ("bash", "cat", "env"):
        (folder / name).symlink_to(shutil.which(name))
    return output(ROOT / "infra/overlays" / script, env={"PATH": str(folder), **variables}, input="")


def users_of_the_bucket(overlay):
    accounts = {spec.get("serviceAccountName") for _, spec in pods(f"{overlay}+components").values()}
    return accounts - {None, "svs-cleanup"} | {"svs-pipeline"}  # the cleanup talks to Kubernetes alone


def test_the_gke_script_gives_the_bucket_to_every_account_that_uses_it(tmp_path):
    calls = calls_of("gke/cluster.sh", ["gcloud"], tmp_path, PROJECT="p", ZONE="us-east1-b", BUCKET="stems")
    assert "buckets create gs://stems --project=p --location=us-east1 " in calls
    assert set(re.findall(r"/ns/kubeflow/sa/(\S+)", calls)) == users_of_the_bucket("gke")


def test_the_eks_script_gives_the_bucket_and_no_other_to_every_account_that_uses_it(tmp_path):
    calls = calls_of("eks/cluster.sh", ["aws", "eksctl"], tmp_path, REGION="eu-west-1", BUCKET="stems")
    make_bucket, _, configuration = calls.split("\n", 2)
    assert make_bucket == "s3 mb s3://stems --region=eu-west-1"
    identities = yaml.safe_load(configuration)["iam"]["podIdentityAssociations"]
    assert {each["serviceAccountName"] for each in identities} == users_of_the_bucket("eks")
    reach = {rule["Resource"] for each in identities for rule in each["permissionPolicy"]["Statement"]}
    assert reach == {"arn:aws:s3:::stems", "arn:aws:s3:::stems/*"}

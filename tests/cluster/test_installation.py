"""Installing and upgrading svs on a real API server, each time in a team's namespace of its own."""

import json
import os
import subprocess
import tarfile
from pathlib import Path

import pytest
import yaml

from svs.cluster.kfp_login import PROJECTED_TOKEN
from tests.infra.manifests import OVERLAYS, ROOT, build, guide_block, output, pods, secrets_for
from tests.programs import program

pytestmark = pytest.mark.slow

KFP_AUDIENCE = "pipelines.kubeflow.org"  # backend/src/apiserver/common/const.go in kubeflow/pipelines


class Team:
    """A namespace that enforces `restricted`. Its runtime is renamed, to leave the other tests' alone."""

    def __init__(self, plane, name):
        self.plane = plane
        self.name = name
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
        plane.call("POST", "/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})

    def kubectl(self, *arguments, **options):
        return self.plane.kubectl(f"--namespace={self.name}", *arguments, **options)

    def manifests(self, overlay, infra=ROOT / "infra"):
        return build(overlay, self.name, infra).replace("svs-torch", f"svs-torch-{self.name}")

    def apply(self, manifests, *options):
        """Each object's identity and revision afterwards."""
        done = self.kubectl(
            "apply", "--warnings-as-errors", "-o", "json", *options, "-f", "-", input=manifests
        )
        return {
            (each["kind"], each["metadata"]["name"]): (
                each["metadata"]["uid"],
                # A controller may write a status meanwhile, which leaves the generation.
                each["metadata"].get("generation") or each["metadata"]["resourceVersion"],
            )
            for each in json.loads(done.stdout)["items"]
        }

    def shell(self, script):
        path = f"{program('kubectl').parent}{os.pathsep}{os.defpath}"
        access = yaml.safe_load(Path(self.plane.admin_config).read_text())
        access["contexts"][0]["context"]["namespace"] = self.name
        Path("kubeconfig").write_text(json.dumps(access))
        given = {"PATH": path, "HOME": str(Path.cwd()), "KUBECONFIG": str(Path("kubeconfig").resolve())}
        given["KFP_NAMESPACE"] = self.name
        command = ["bash", "-eo", "pipefail", "-c", script]
        return subprocess.run(command, cwd=ROOT, env=given, capture_output=True, text=True)


@pytest.fixture
def team(session_plane, request):
    made = Team(session_plane, f"team-{abs(hash(request.node.name))}")
    yield made
    made.kubectl("delete", "cronjobs,jobs", "--all", "--wait=false")


@pytest.mark.parametrize("name", OVERLAYS)
def test_an_overlay_with_every_component_is_admitted_and_applying_it_again_changes_nothing(team, name):
    overlay = f"{name}+components"
    manifests = team.manifests(overlay)
    team.kubectl("create", "-f", "-", input=secrets_for(overlay))
    assert team.apply(manifests) == team.apply(manifests)
    assert team.kubectl("diff", "-f", "-", input=manifests).stdout == ""
    as_flux_does = ["--server-side", "--force-conflicts"]
    assert team.apply(manifests, *as_flux_does) == team.apply(manifests, *as_flux_does)

    # The server checks no template inside a custom resource, so each kind of pod is tried as a pod.
    kinds = []
    for pod, (_, template) in pods(overlay).items():
        spec = {key: value for key, value in template.items() if not key.endswith(("Replicas", "labels"))}
        if pod == "svs-postgres":  # its StatefulSet adds this one
            spec["volumes"] = [
                *spec["volumes"],
                {"name": "data", "persistentVolumeClaim": {"claimName": "a"}},
            ]
        kinds.append({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": pod}, "spec": spec})
    create = ["create", "--dry-run=server", "--warnings-as-errors", "-f", "-"]
    text = yaml.safe_dump_all(kinds)
    team.kubectl(*create, input=text)
    as_root = team.kubectl(*create, input=text.replace("NonRoot: true", "NonRoot: false"), check=False)
    assert as_root.stderr.count('violates PodSecurity "restricted') == len(kinds)


@pytest.mark.parametrize("name", ["local", "gke"])
def test_the_last_release_is_upgraded_in_place_and_keeps_its_disks_and_secrets(team, name):
    with tarfile.open(ROOT / "tests/compatibility/f68b645.infra.tar.xz") as archive:
        archive.extractall(filter="data")
    team.kubectl("create", "-f", "-", input=output(Path("infra/secrets.sh").resolve()))
    released = team.apply(team.manifests(name, Path("infra")))
    secrets = json.loads(team.kubectl("get", "secret/svs-secrets", "-o", "json").stdout)["data"]

    if name == "local":
        done = team.shell(guide_block("sh", "svs bucket copy").splitlines()[0])
        assert done.returncode == 0, done.stderr
    manifests = team.manifests(name)
    upgraded = team.apply(manifests)

    assert upgraded["StatefulSet", "svs-postgres"] == released["StatefulSet", "svs-postgres"]
    assert all(upgraded[key][0] == released[key][0] for key in released.keys() & upgraded.keys())
    assert {left for _, left in released.keys() - upgraded.keys()} <= {"svs-storage"}
    now = json.loads(team.kubectl("get", "secret/svs-secrets", "-o", "json").stdout)["data"]
    assert secrets.items() <= now.items()
    required = {
        reference["key"]
        for _, spec in pods(name).values()
        for variable in spec["containers"][0].get("env", [])
        if (reference := variable.get("valueFrom", {}).get("secretKeyRef", {})).get("name") == "svs-secrets"
        if not reference.get("optional")
    }
    assert required <= now.keys()
    services = json.loads(team.kubectl("get", "configmap/svs-services", "-o", "json").stdout)["data"]
    assert "STORAGE_EMULATOR_HOST" not in services


def test_a_multi_user_kfp_lets_the_dashboard_and_the_schedules_work_in_their_namespace_only(team):
    """The reviews of backend/src/apiserver/auth/authenticator_token_review.go and server/*_server.go."""
    team.apply(team.manifests("gke+components"))

    def review(group, kind, spec):
        return team.plane.call("POST", f"/apis/{group}.k8s.io/v1/{kind}", {"spec": spec})["status"]

    def may(user, verb, resource, namespace=team.name, group=KFP_AUDIENCE, name=None):
        wanted = {"namespace": namespace, "group": group, "resource": resource, "verb": verb, "name": name}
        spec = {"user": user, "resourceAttributes": wanted}
        return review("authorization", "subjectaccessreviews", spec)["allowed"]

    def may_use_the_pipelines_account(user):
        return may(user, "use", "serviceaccounts", group="", name="svs-pipeline")

    for pod in ("svs-dashboard", "svs-schedules"):
        spec = pods("gke+components")[pod][1]
        mounts = {each["mountPath"]: each["name"] for each in spec["containers"][0]["volumeMounts"]}
        volume = {each["name"]: each for each in spec["volumes"]}[mounts[str(PROJECTED_TOKEN.parent)]]
        projection = volume["projected"]["sources"][0]["serviceAccountToken"]
        assert projection["path"] == PROJECTED_TOKEN.name
        request = ["create", "token", spec["serviceAccountName"], f"--audience={projection['audience']}"]
        token = team.kubectl(*request).stdout.strip()
        caller = review("authentication", "tokenreviews", {"token": token, "audiences": [KFP_AUDIENCE]})
        user = caller["user"]["username"]
        for resource, verbs in {
            "experiments": ["create", "get", "list"],
            "runs": ["create", "get", "list", "terminate", "retry"],
            "jobs": ["create", "list", "enable", "disable", "delete"],
        }.items():
            assert [verb for verb in verbs if not may(user, verb, resource)] == []
        assert may_use_the_pipelines_account(user)
        assert not may(user, "create", "runs", namespace="kubeflow")

    # docs/operator-guides: scheduled-service-accounts.md and task-api-authentication.md
    assert may_use_the_pipelines_account("system:serviceaccount:kubeflow:ml-pipeline-scheduledworkflow")
    assert may(f"system:serviceaccount:{team.name}:svs-pipeline", "createTask", "runs")
    first_team = "system:serviceaccount:kubeflow:svs-dashboard"
    assert may(first_team, "list", "deployments", None, "apps", "kserve-controller-manager")


def test_the_guide_adds_to_the_accounts_that_kfp_allows_and_keeps_other_teams(team):
    command = guide_block("sh", "allow-account.sh")
    server = "deploy/ml-pipeline"
    team.kubectl("create", "deployment", "ml-pipeline", "--image=api-server")

    def allowed_after():
        done = team.shell(command)
        assert done.returncode == 0, done.stderr
        return team.kubectl("set", "env", server, "--list").stdout.splitlines()[-1].partition("=")[2]

    assert allowed_after() == "svs-pipeline"
    team.kubectl("set", "env", server, "ALLOWEDSERVICEACCOUNTS=vision, svs-pipeline-old")
    assert allowed_after() == allowed_after() == "vision, svs-pipeline-old,svs-pipeline"

    team.kubectl("create", "configmap", "shared", "--from-literal=ALLOWEDSERVICEACCOUNTS=vision")
    by_key = {"name": "shared", "key": "ALLOWEDSERVICEACCOUNTS"}
    for source in [
        {"env": [{"name": "ALLOWEDSERVICEACCOUNTS", "valueFrom": {"configMapKeyRef": by_key}}]},
        {"envFrom": [{"configMapRef": {"name": "shared"}}]},
    ]:
        container = {"name": "server", "image": "api-server", **source}
        patch = {"spec": {"template": {"spec": {"containers": [container]}}}}
        team.kubectl("patch", server, "--type=merge", "-p", json.dumps(patch))
        done = team.shell(command)
        assert (done.returncode, "from shared. Add svs-pipeline there" in done.stderr) == (1, True)


def test_the_guides_command_makes_a_job_that_restores_the_named_backup(team):
    team.apply(team.manifests("local+components"))
    done = team.shell(guide_block("sh", "svs-restore").partition("kubectl wait")[0])
    assert done.returncode == 0, done.stderr
    job = json.loads(team.kubectl("get", "job/restore", "-o", "json").stdout)["spec"]
    (pull,) = job["template"]["spec"]["initContainers"]
    assert {"name": "BACKUP", "value": "20260105-021703"} in pull["env"]
    assert not job["suspend"]

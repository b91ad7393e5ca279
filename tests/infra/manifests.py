"""Rendering the overlays, and finding things in them."""

import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import yaml

from tests.programs import program

ROOT = Path(__file__).parents[2]
SCHEMAS = os.environ.get("SVS_TEST_SCHEMAS")  # the folder of upstream's CRDs
OVERLAYS = sorted(folder.name for folder in (ROOT / "infra/overlays").iterdir())
GUIDE = ROOT / "docs/guides/kubernetes.md"
POD_FIELDS = {"metadata.namespace": "kubeflow", "status.podIP": "192.0.2.7"}


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def guide_block(language, word):
    """The guide's one block of code that holds this word."""
    blocks = re.findall(rf"```{language}\n(.*?)```", GUIDE.read_text(), re.DOTALL)
    (block,) = (block for block in blocks if word in block)
    return block


def build(overlay, namespace="kubeflow", infra=ROOT / "infra"):
    """The overlay's manifests. With `+components` after its name, it gets them all, as the guide says."""
    name, _, with_components = overlay.partition("+")
    with tempfile.TemporaryDirectory() as copy:
        folder = shutil.copytree(infra, Path(copy, "infra")) / "overlays" / name
        kustomization = yaml.safe_load((folder / "kustomization.yaml").read_text()) | {"namespace": namespace}
        if with_components:
            for key, entries in yaml.safe_load(guide_block("yaml", "components:")).items():
                kustomization.setdefault(key, []).extend(entries)
            (folder / "schedules.yaml").write_text(guide_block("yaml", "cron:"))
        (folder / "kustomization.yaml").write_text(yaml.safe_dump(kustomization))
        return output(program("kubectl"), "kustomize", folder)


def secrets_for(overlay):
    return output(ROOT / "infra/secrets.sh", *(["--s3"] if overlay.startswith("local") else []))


@cache
def rendered(overlay):
    """All that is applied: the overlay and the Secrets."""
    texts = [build(overlay), secrets_for(overlay)]
    return [resource for text in texts for resource in yaml.load_all(text, yaml.CSafeLoader)]


def of_kind(overlay, *kinds):
    return {each["metadata"]["name"]: each for each in rendered(overlay) if each["kind"] in kinds}


def pods(overlay):
    """The labels and the spec of each kind of pod, by its name."""
    templates = [each["spec"]["template"] for each in of_kind(overlay, "Deployment", "StatefulSet").values()]
    for cron in of_kind(overlay, "CronJob").values():
        templates.append(cron["spec"]["jobTemplate"]["spec"]["template"])
    for runtime in of_kind(overlay, "ClusterTrainingRuntime").values():
        jobs = runtime["spec"]["template"]["spec"]["replicatedJobs"]
        templates += [job["template"]["spec"]["template"] for job in jobs]
    found = [(template["metadata"]["labels"], template["spec"]) for template in templates]
    predictors = [service["spec"]["predictor"] for service in of_kind(overlay, "InferenceService").values()]
    found += [(predictor["labels"], predictor) for predictor in predictors]
    return {labels["app.kubernetes.io/name"]: (labels, spec) for labels, spec in found}


def containers(overlay, pod):
    """In the order in which they run."""
    spec = pods(overlay)[pod][1]
    return [*spec.get("initContainers", []), *spec["containers"]]


def environment(overlay, pod, container=None):
    """What Kubernetes would give a container, by default the pod's last. A reference to nothing raises."""
    stores = of_kind(overlay, "ConfigMap", "Secret")
    values = {name: each.get("data") or each["stringData"] for name, each in stores.items()}
    container = container or containers(overlay, pod)[-1]
    given = {}
    for source in container.get("envFrom", []):
        given |= values[(source.get("configMapRef") or source["secretRef"])["name"]]
    for variable in container.get("env", []):
        source = variable.get("valueFrom", {})
        key = source.get("secretKeyRef") or source.get("configMapKeyRef")
        if "fieldRef" in source:
            given[variable["name"]] = POD_FIELDS[source["fieldRef"]["fieldPath"]]
        elif not key:
            given[variable["name"]] = variable["value"]
        elif key["key"] in values[key["name"]] or not key.get("optional"):
            given[variable["name"]] = values[key["name"]][key["key"]]
    return given


def command_of(container, variables):
    """With each `$(NAME)` replaced, as Kubernetes does."""
    words = [*container["command"], *container.get("args", [])]
    return [re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], word) for word in words]

"""Rendering the overlays, and finding things in them."""

import os
import subprocess
from functools import cache
from pathlib import Path

import yaml

from tests.programs import program

ROOT = Path(__file__).parents[2]
SCHEMAS = os.environ.get("SVS_TEST_SCHEMAS")  # the folder of upstream's CRDs
OVERLAYS = sorted(folder.name for folder in (ROOT / "infra/overlays").iterdir())


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@cache
def rendered(overlay):
    """All that is applied: the overlay and the Secrets."""
    texts = [
        output(program("kubectl"), "kustomize", ROOT / "infra/overlays" / overlay),
        output(ROOT / "infra/secrets.sh"),
    ]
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


def environment(overlay, pod):
    """What Kubernetes would give the pod's container. A reference to nothing raises."""
    stores = of_kind(overlay, "ConfigMap", "Secret")
    values = {name: each.get("data") or each["stringData"] for name, each in stores.items()}
    (container,) = pods(overlay)[pod][1]["containers"]
    given = {}
    for source in container.get("envFrom", []):
        given |= values[(source.get("configMapRef") or source["secretRef"])["name"]]
    for variable in container.get("env", []):
        key = variable.get("valueFrom", {}).get("secretKeyRef")
        given[variable["name"]] = (
            values[key["name"]][key["key"]] if key else variable.get("value", "kubeflow")
        )
    return given

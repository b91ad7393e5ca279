"""Asking a cluster whether it has what svs needs, and would run a TrainJob, without making one."""

import json

from kubernetes.utils import parse_quantity

from svs.cluster.connection import ApiRefusedError, KubernetesApi, Resource
from svs.cluster.releases import OLDEST, Release, check_release
from svs.cluster.trainjob_api import API_VERSION, TrainJobs
from svs.errors import UserError

# Each product's API, and the Deployment whose image tells its release.
_PRODUCTS = {
    "Trainer": (API_VERSION, "kubeflow-trainer-controller-manager"),
    "KServe": ("serving.kserve.io/v1beta1", "kserve-controller-manager"),
}
_REMEDIES = {
    "Trainer": "Kubeflow Trainer v2 is missing: install it.",
    "KServe": "KServe is missing: install it.",
}

# What the train step and the run's last pod call: (API group, resource, verbs).
PERMISSIONS = [
    ("trainer.kubeflow.org", "trainjobs", ["create", "get", "list", "delete"]),
    ("jobset.x-k8s.io", "jobsets", ["get"]),
    ("", "pods", ["get", "list"]),
    ("", "pods/log", ["get"]),
    ("argoproj.io", "workflows", ["get"]),
]


def check_crds() -> str:
    """Any account may ask which APIs are served."""
    api = KubernetesApi()
    missing = [
        _REMEDIES[name] for name, (version, _) in _PRODUCTS.items() if api.get(f"/apis/{version}") is None
    ]
    if missing:
        raise UserError(" ".join(missing))
    found = [_checked_release(api, name, controller) for name, (_, controller) in _PRODUCTS.items()]
    return f"{' and '.join(found)} are installed"


def _checked_release(api: KubernetesApi, product: str, controller: str) -> str:
    unknown = f"{product} (check that it is {OLDEST[product]} or later: {{}})"
    try:
        deployments = api.items("/apis/apps/v1/deployments", fieldSelector=f"metadata.name={controller}")
    except ApiRefusedError:
        return unknown.format(f"this account may not list the Deployment {controller}")
    containers = [each for found in deployments for each in found["spec"]["template"]["spec"]["containers"]]
    images = [each["image"] for each in containers if each["name"] == "manager"]
    release = Release.named(images[0].partition("@")[0].rpartition(":")[2]) if images else None
    if release is None:
        return unknown.format(f"no image of a Deployment {controller} names a release")
    check_release(product, release)
    return f"{product} {release}"


def check_trainjob(jobs: TrainJobs, job: Resource) -> None:
    """Raise unless the account may follow `job`, the API server admits it, and its pods fit the quotas."""
    denied = [
        f"{verb} {resource}"
        for group, resource, verbs in PERMISSIONS
        for verb in verbs
        if not _is_allowed(jobs, group, resource, verb)
    ]
    if denied:
        raise UserError(
            f"The account that trains may not {', '.join(denied)} in the namespace {jobs.namespace}. "
            "Apply infra/ again, and check cluster.namespace and cluster.service_account."
        )
    jobs.create(job, dry_run=True)
    for quota in jobs.api.items(f"/api/v1/namespaces/{jobs.namespace}/resourcequotas"):
        _check_quota(quota, job["spec"]["trainer"])


def _is_allowed(jobs: TrainJobs, group: str, resource: str, verb: str) -> bool:
    resource, _, subresource = resource.partition("/")
    what = {"group": group, "resource": resource, "subresource": subresource}
    review = {"spec": {"resourceAttributes": what | {"verb": verb, "namespace": jobs.namespace}}}
    answer = jobs.api.request("POST", "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews", review)
    return json.loads(answer)["status"]["allowed"]


def _check_quota(quota: Resource, trainer: Resource) -> None:
    """Kubernetes holds pods to a quota only as they are made, which a dry run of their job never reaches."""
    if quota["spec"].get("scopes") or quota["spec"].get("scopeSelector"):
        return  # whether it covers the nodes depends on the runtime
    resources = trainer["resourcesPerNode"]
    per_node = {"pods": "1", **resources["requests"]}
    per_node |= {f"{kind}.{name}": size for kind, sizes in resources.items() for name, size in sizes.items()}
    for name, most in quota["spec"].get("hard", {}).items():
        if name in per_node and trainer["numNodes"] * parse_quantity(per_node[name]) > parse_quantity(most):
            raise UserError(
                f"The quota {quota['metadata']['name']} allows {most} of {name}, and the TrainJob needs "
                f"{trainer['numNodes']} × {per_node[name]}. Raise it, or ask for less under `distributed`."
            )

"""Asking a cluster whether it has what svs needs, and would run a TrainJob, without making one."""

import json

from kubernetes.utils import parse_quantity

from svs.cluster.connection import KubernetesApi, Resource
from svs.cluster.trainjob_api import API_VERSION, TrainJobs
from svs.errors import UserError

_REMEDIES = {
    API_VERSION: "Kubeflow Trainer v2 is missing: install it.",
    "serving.kserve.io/v1beta1": "KServe is missing: install it.",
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
    missing = [remedy for version, remedy in _REMEDIES.items() if api.get(f"/apis/{version}") is None]
    if missing:
        raise UserError(" ".join(missing))
    return "Trainer and KServe are installed"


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

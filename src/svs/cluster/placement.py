"""Where pods go and what of the user's they are given, in Kubernetes's terms, for steps and TrainJobs."""

import base64
import os

from svs.settings.schema import ClusterSettings, PlacementSettings

KUEUE = "kueue.x-k8s.io/"
CA_FOLDER = "/etc/svs/ca"
# For OpenSSL and Go, for requests, and for the AWS SDK.
CA_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "AWS_CA_BUNDLE")
VARIABLE = "SVS_PLACEMENT"
_FOR_TRAINJOB = {"trainjob", "gpu_resource", "pull_secrets", "variables", "secrets", "ca_bundle"}


def for_step(cluster: ClusterSettings, has_gpu: bool) -> PlacementSettings:
    every = cluster.steps
    more = cluster.gpu_steps if has_gpu else PlacementSettings()
    return PlacementSettings(
        node_selector=every.node_selector + more.node_selector,
        tolerations=every.tolerations + more.tolerations,
        labels=every.labels + more.labels,
        priority=more.priority or every.priority,
    )


def node_selector(placement: PlacementSettings) -> dict[str, str]:
    return _pairs(placement.node_selector)


def labels(placement: PlacementSettings) -> dict[str, str]:
    """Priority is Kueue's, since neither KFP nor a TrainJob can set a pod's `priorityClassName`."""
    priority = {f"{KUEUE}priority-class": placement.priority} if placement.priority else {}
    return _pairs(placement.labels) | priority


def tolerations(placement: PlacementSettings) -> list[dict[str, str]]:
    return [_toleration(text) for text in dict.fromkeys(placement.tolerations)]


def variables(cluster: ClusterSettings) -> dict[str, str]:
    own = _pairs(cluster.variables)
    if not cluster.ca_bundle:
        return own
    bundle = f"{CA_FOLDER}/{cluster.ca_bundle.partition('/')[2]}"
    return {name: bundle for name in CA_VARIABLES if name not in secret_variables(cluster)} | own


def secret_variables(cluster: ClusterSettings) -> dict[str, tuple[str, str]]:
    """The Secret and the key of each variable."""
    places = {name: place.partition("/") for name, place in _pairs(cluster.secrets).items()}
    return {name: (secret, key) for name, (secret, _, key) in places.items()}


def ca_config_map(cluster: ClusterSettings) -> str | None:
    return cluster.ca_bundle and cluster.ca_bundle.partition("/")[0]


def for_train_step(cluster: ClusterSettings) -> str:
    """What the TrainJob takes from `cluster`, which no step's settings have. Argo leaves base64 alone."""
    text = cluster.model_dump_json(include=_FOR_TRAINJOB, exclude_defaults=True)
    return base64.b64encode(text.encode()).decode()


def from_environment() -> ClusterSettings:
    return ClusterSettings.model_validate_json(base64.b64decode(os.environ.get(VARIABLE, "")) or "{}")


def _pairs(texts: list[str]) -> dict[str, str]:
    return dict(text.split("=", 1) for text in texts)


def _toleration(text: str) -> dict[str, str]:
    taint, _, effect = text.partition(":")
    key, _, value = taint.partition("=")
    fields = {"key": key, "operator": "Equal" if value else "Exists", "value": value, "effect": effect}
    return {name: given for name, given in fields.items() if given}

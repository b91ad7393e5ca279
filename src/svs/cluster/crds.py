"""Whether a cluster has the custom resources that svs uses."""

from svs.cluster.connection import KubernetesApi
from svs.cluster.trainjob_api import API_VERSION
from svs.errors import UserError

_REMEDIES = {
    API_VERSION: "Kubeflow Trainer v2 is missing: install it.",
    "serving.kserve.io/v1beta1": "KServe is missing: install it.",
}


def check_crds() -> str:
    """Any account may ask which APIs are served."""
    api = KubernetesApi()
    if missing := [remedy for version, remedy in _REMEDIES.items() if api.get(f"/apis/{version}") is None]:
        raise UserError(" ".join(missing))
    return "Trainer and KServe are installed"

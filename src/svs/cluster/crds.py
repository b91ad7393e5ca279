"""Whether a cluster has the custom resources that svs uses."""

from kubernetes import client
from urllib3.exceptions import HTTPError

from svs.cluster.connection import cluster_settings
from svs.cluster.trainjob_spec import GROUP, VERSION
from svs.errors import UserError

TIMEOUT_SECONDS = 10


def check_crds(runtime: str) -> str:
    """Ask the cluster of KUBECONFIG, or else this pod's. Any account may ask which APIs are served."""
    trainer = f"/apis/{GROUP}/{VERSION}"
    remedies = {
        trainer: "Kubeflow Trainer v2 is missing: install it.",
        f"{trainer}/clustertrainingruntimes/{runtime}": f"The runtime {runtime} is missing: apply infra/.",
        "/apis/serving.kserve.io/v1beta1": "KServe is missing: install it.",
    }
    with client.ApiClient(cluster_settings("Correct KUBECONFIG.")) as api:
        statuses = {path: _status(api, path) for path in remedies}
    if missing := [remedies[path] for path, status in statuses.items() if status == 404]:
        raise UserError(" ".join(missing))
    trainer_status, runtime_status, kserve_status = statuses.values()
    if refused := {trainer_status, kserve_status, 200 if runtime_status == 403 else runtime_status} - {200}:
        raise UserError(f"Kubernetes answered {max(refused)}. Log in to the cluster again.")
    seen = "is there" if runtime_status == 200 else "is hidden from this account"
    return f"Trainer and KServe are installed, and the runtime {runtime} {seen}"


def _status(api: client.ApiClient, path: str) -> int:
    try:
        api.call_api(path, "GET", auth_settings=["BearerToken"], _request_timeout=TIMEOUT_SECONDS)
    except client.ApiException as error:
        if not error.status:
            raise UserError("The Kubernetes API's certificate is not trusted. Check KUBECONFIG.") from error
        return error.status
    except HTTPError as error:
        raise UserError("Cannot reach the Kubernetes API. Check KUBECONFIG and the network.") from error
    return 200

"""The calls to Kubernetes that a TrainJob takes."""

import json
import os
from collections.abc import Callable
from typing import Any

from kubernetes import client
from urllib3.exceptions import HTTPError
from urllib3.util import Retry

from svs.cluster.connection import cluster_settings
from svs.cluster.trainjob_spec import CONTAINER, GROUP, PLURAL, VERSION
from svs.errors import UserError

Resource = dict[str, Any]

TIMEOUT_SECONDS = 30
# About two minutes in all. Every call is safe to repeat: a second creation is a conflict.
RETRY = Retry(8, allowed_methods=None, status_forcelist=[429, 500, 502, 503, 504], backoff_factor=0.5)
REMEDIES = {
    401: "Check the service account's token.",
    403: "Let the pipeline's service account create, get and delete trainjobs, list pods and get pods/log.",
    404: "Install Kubeflow Trainer, and check SVS_NAMESPACE.",
}


class TrainJobs:
    """The TrainJobs of the namespace SVS_NAMESPACE: in the cluster of KUBECONFIG, or else in this pod's."""

    def __init__(self) -> None:
        self.namespace = os.environ.get("SVS_NAMESPACE", "")
        if not self.namespace:
            raise UserError("SVS_TRAINJOB is set, but SVS_NAMESPACE is not. Name the TrainJob's namespace.")
        settings = cluster_settings("Set KUBECONFIG, or unset SVS_TRAINJOB.")
        self._logs = client.CoreV1Api(client.ApiClient(settings))  # no retries: a lost node never answers
        settings.retries = RETRY.new(raise_on_status=False)
        connection = client.ApiClient(settings)
        self._jobs, self._core = client.CustomObjectsApi(connection), client.CoreV1Api(connection)
        self._place = (GROUP, VERSION, self.namespace, PLURAL)

    def get(self, name: str) -> Resource | None:
        found = _call(self._jobs.get_namespaced_custom_object, *self._place, name, allow=[404])
        return json.loads(found) if found else None

    def create(self, job: Resource) -> None:
        # Unless told to be strict, Kubernetes drops the fields that an older Trainer does not know.
        create = self._jobs.create_namespaced_custom_object
        _call(create, *self._place, job, field_validation="Strict", allow=[409])

    def delete(self, name: str) -> None:
        """Start deleting it. It stays until its pods have gone."""
        delete = self._jobs.delete_namespaced_custom_object
        _call(delete, *self._place, name, body={"propagationPolicy": "Foreground"}, allow=[404])

    def pods(self, name: str) -> list[Resource]:
        selector = f"jobset.sigs.k8s.io/jobset-name={name}"
        listing = _call(self._core.list_namespaced_pod, self.namespace, label_selector=selector)
        return json.loads(listing)["items"]

    def log(self, pod: str, seconds: int) -> list[str]:
        """The lines of the last `seconds`, each after its time and a space. A pod out of reach has none."""
        options: dict[str, Any] = {"container": CONTAINER, "timestamps": True, "since_seconds": seconds}
        try:
            return _call(self._logs.read_namespaced_pod_log, pod, self.namespace, **options).split("\n")[:-1]
        except UserError as error:
            if getattr(error.__cause__, "status", None) == 403:
                raise
            return []


def _call(method: Callable[..., Any], *args: Any, allow: list[int] | None = None, **options: Any) -> str:
    """The body of the answer, or nothing for a status that is allowed."""
    try:
        answer = method(*args, _preload_content=False, _request_timeout=TIMEOUT_SECONDS, **options)
        return answer.data.decode(errors="replace")
    except client.ApiException as error:
        if error.status in (allow or []):
            return ""
        remedy = REMEDIES.get(
            error.status, "Check the `distributed` settings and Kubeflow Trainer's version."
        )
        raise UserError(f"Kubernetes refused a call for the TrainJob: {_reason(error)}. {remedy}") from error
    except HTTPError as error:
        raise UserError(f"Cannot reach the Kubernetes API ({error}). Check the network policies.") from error


def _reason(error: client.ApiException) -> str:
    try:
        return json.loads(error.body)["message"].rstrip(".")
    except (TypeError, ValueError, KeyError):
        return str(error.reason)

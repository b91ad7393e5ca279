"""Finding the Kubernetes API, and calling it."""

import json
import os
from contextlib import suppress
from typing import Any

from kubernetes import client, config
from urllib3.exceptions import HTTPError
from urllib3.util import Retry

from svs.errors import TransientError, UserError

Resource = dict[str, Any]

TIMEOUT_SECONDS = 15
# For a dropped connection, not an outage. Every call of ours is safe to repeat.
RETRY = Retry(2, allowed_methods=None, backoff_factor=0.25, respect_retry_after_header=False)


class ApiUnavailableError(TransientError):
    """The API server is down, starting or overloaded."""


class ApiRefusedError(UserError):
    def __init__(self, status: int, reason: str, remedy: str) -> None:
        super().__init__(f"Kubernetes refused a call: {reason}. {remedy}")
        self.status = status


_REMEDIES = {
    401: "Log in to the cluster again, or check the service account's token.",
    403: "Check the namespace's quota, and apply infra/ again: its Roles grant what svs needs.",
    404: "Install Kubeflow Trainer v2, and check the namespace.",
}


def is_configured() -> bool:
    """Whether the user has named a cluster, or this is a pod of svs's installation."""
    in_our_pod = os.environ.get("KUBERNETES_SERVICE_HOST") and os.environ.get("SVS_NAMESPACE")
    return bool(os.environ.get("KUBECONFIG") or in_our_pod)


class KubernetesApi:
    """The cluster of KUBECONFIG, or else this pod's. With `impersonate`, calls are made as that user."""

    def __init__(self, impersonate: str | None = None) -> None:
        settings = client.Configuration()
        try:
            path = os.environ.get("KUBECONFIG")
            if path:
                config.load_kube_config(path, client_configuration=settings)
            else:
                config.load_incluster_config(settings)
        except config.ConfigException as error:
            raise UserError(f"Cannot find the cluster ({error}). Set KUBECONFIG to its file.") from error
        settings.retries = RETRY
        self._client = client.ApiClient(settings)
        if impersonate:
            self._client.set_default_header("Impersonate-User", impersonate)

    def request(self, method: str, path: str, body: Resource | None = None, **query: Any) -> str:
        """The body of the answer."""
        try:
            answer = self._client.call_api(
                path,
                method,
                query_params=list(query.items()),
                body=body,
                auth_settings=["BearerToken"],
                _return_http_data_only=True,
                _preload_content=False,
                _request_timeout=(TIMEOUT_SECONDS, TIMEOUT_SECONDS),
            )
            return answer.data.decode(errors="replace")
        except client.ApiException as error:
            if not error.status or error.status == 429 or error.status >= 500:
                raise ApiUnavailableError(f"The Kubernetes API failed: {_reason(error)}.") from error
            if error.status == 404 and not _is_from_api_server(error):
                raise ApiUnavailableError(
                    "Something in front of the Kubernetes API answered 404. Check KUBECONFIG and its gateway."
                ) from error
            remedy = _REMEDIES.get(error.status, "Check the `distributed` settings and Trainer's version.")
            raise ApiRefusedError(error.status, _reason(error), remedy) from error
        except HTTPError as error:
            cause = type(getattr(error, "reason", None) or error).__name__
            raise ApiUnavailableError(
                f"Cannot reach the Kubernetes API ({cause}). Check KUBECONFIG and the network."
            ) from error

    def get(self, path: str) -> Resource | None:
        """None if there is no such object, or no such kind."""
        try:
            return json.loads(self.request("GET", path))
        except ApiRefusedError as error:
            if error.status == 404:
                return None
            raise

    def items(self, path: str, **query: Any) -> list[Resource]:
        return json.loads(self.request("GET", path, **query))["items"]


def _is_from_api_server(error: client.ApiException) -> bool:
    """It answers with a Status, but in plain text for a kind that it lacks. Each answer has an audit id."""
    with suppress(TypeError, ValueError, KeyError):
        return json.loads(error.body)["kind"] == "Status"
    return "Audit-Id" in error.headers


def _reason(error: client.ApiException) -> str:
    try:
        return json.loads(error.body)["message"].rstrip(".")
    except (TypeError, ValueError, KeyError):
        return str(error.reason)

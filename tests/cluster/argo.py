"""A stand-in for the controller of Argo Workflows 4.0 (argoproj/argo-workflows): pods, retries and endings.

The Workflow and its pods are real objects in the API server.
"""

import json
import secrets
import time
from contextlib import suppress
from itertools import count

import requests

from tests.cluster.control_plane import owner_reference, path

SPEED = 30  # backoffs and deadlines pass this much faster: an hour takes two minutes

# workflow/controller/operator.go, processNodeRetries. A pod with an exit code has Failed, and one that
# vanished is an Error. KFP's manifests make OnError the default.
RETRIED = {
    "POLICY_ALWAYS": {"Failed", "Error"},
    "POLICY_ON_FAILURE": {"Failed"},
    "POLICY_ON_ERROR": {"Error"},
}


class NodeFailed(Exception):
    pass


def max_duration(retry):
    """It counts from the first attempt's start. Then nothing is retried, and a running retry is killed."""
    return _seconds(retry.get("backoffMaxDuration", "inf"))


def retry_delay(retry, phase, attempts, seconds):
    """The wait before the next attempt, `seconds` after the first began, or None if there is to be none."""
    delay = _seconds(retry.get("backoffDuration", "0")) * int(retry.get("backoffFactor", 1)) ** (attempts - 1)
    allowed = phase in RETRIED[retry.get("policy", "POLICY_ON_ERROR")]
    in_time = seconds + delay <= max_duration(retry)
    return delay if allowed and in_time and attempts <= retry.get("maxRetryCount", 0) else None


def _seconds(duration):
    return float(duration.removesuffix("s"))


class Workflow:
    """`pods` and `workflows` are the watched objects."""

    def __init__(self, plane, kubelet, pods, workflows, run_id):
        self.plane, self.kubelet, self.pods, self.workflows = plane, kubelet, pods, workflows
        # KFP's apiserver/template/v2_template.go, RunWorkflow, puts this label on the Workflow and its pods.
        self.name, self.labels = f"svs-{secrets.token_hex(3)}", {"pipeline/runid": run_id}
        metadata = {"name": self.name, "labels": self.labels}
        resource = {
            "apiVersion": "argoproj.io/v1alpha1",
            "kind": "Workflow",
            "metadata": metadata,
            "spec": {},
        }
        self._owner = owner_reference(self._call("POST", path("workflows"), resource))

    def change(self, **parts):
        """Patch the Workflow, and wait until the controller has seen that. None if it is gone."""
        if changed := self._call("PATCH", path("workflows", self.name), parts, allow=[404]):
            version = int(changed["metadata"]["resourceVersion"])
            while self._version() < version and self._call("GET", path("workflows", self.name), allow=[404]):
                time.sleep(0.05)
        return changed

    def _version(self):
        return int(self.workflows.get(self.name, {}).get("metadata", {}).get("resourceVersion", 0))

    def may_run(self, exit_handler, started):
        """workflow/controller/exec_control.go: an exit handler ignores the deadline, but not `Terminate`.

        Until its pod has `started`, the handler is spared only if IsPartOfExitHandler finds a node whose
        name ends in ".onExit" (pkg/apis/workflow/v1alpha1/workflow_types.go). KFP's default retry strategy
        adds "(0)" to that name. Upstream it is a race, which here is always lost.
        """
        workflow = self.workflows.get(self.name)
        if workflow is None:
            return False
        spared = exit_handler and started
        if shutdown := workflow["spec"].get("shutdown"):
            return spared and shutdown == "Stop"
        return spared or workflow["spec"].get("activeDeadlineSeconds") != 0

    def run(self, pod, retry, exit_handler, on_attempt):
        """Run the pod until it succeeds. `on_attempt(number, phase)` is called at each start and end."""
        began = time.monotonic()
        for attempt in count():
            if not self.may_run(exit_handler, started=False):
                raise NodeFailed("Step exceeded its deadline")
            on_attempt(attempt, "Running")
            deadline = began + max_duration(retry) / SPEED if attempt else float("inf")
            on_attempt(attempt, phase := self._attempt(pod, exit_handler, deadline))
            if phase == "Succeeded":
                return
            if (delay := retry_delay(retry, phase, attempt + 1, (time.monotonic() - began) * SPEED)) is None:
                raise NodeFailed("No more retries left")
            time.sleep(delay / SPEED)

    def _attempt(self, pod, exit_handler, deadline):
        name = f"{self.name}-system-container-impl-{secrets.randbelow(10**9)}"
        labels = pod["metadata"]["labels"] | self.labels | {"workflows.argoproj.io/workflow": self.name}
        metadata = pod["metadata"] | {"name": name, "labels": labels, "ownerReferences": [self._owner]}
        if not self._create(pod | {"metadata": metadata}):
            return "Failed"
        while not self.plane.closed.wait(0.1):
            if (seen := self.pods.get(name) or self._call("GET", path("pods", name), allow=[404])) is None:
                break
            if (phase := seen["status"]["phase"]) in ("Succeeded", "Failed"):
                return phase
            # workflow/controller/exec_control.go: only a deadline fails a pod that is Pending.
            # workflow/controller/pod/queue.go then deletes it, and only signals one that runs.
            overdue = not self.may_run(exit_handler, phase != "Pending") or time.monotonic() > deadline
            if overdue and phase == "Pending":
                self._call("DELETE", path("pods", name), allow=[404])
                return "Failed"
            if overdue and (container := self.kubelet.containers.get(seen["metadata"]["uid"])):
                container.terminate(seen["spec"]["terminationGracePeriodSeconds"])
        return "Error"

    def _create(self, pod):
        """util/errors/errors.go, isExceededQuotaErr: over a quota, the node stays Pending.

        The refusal becomes the node's message, in the controller's requeueIfTransientErr.
        """
        name = pod["metadata"]["name"]
        waited = False
        while self.may_run(exit_handler=False, started=False):
            try:
                self._call("POST", path("pods"), pod, allow=[409])
            except AssertionError as refusal:
                message = json.loads(str(refusal).partition("\n")[0])["message"]
                if "exceeded quota" not in message:
                    raise
                node = {"id": name, "type": "Pod", "phase": "Pending", "message": message}
                self.change(status={"nodes": {name: node}})
                waited = True
                time.sleep(0.5)
            else:
                if waited:
                    self.change(status={"nodes": {name: None}})
                return True
        return False

    def _call(self, *arguments, **options):
        """Argo does nothing while the API server is away."""
        while not self.plane.closed.is_set():
            with suppress(requests.RequestException):
                return self.plane.call(*arguments, **options)
            time.sleep(0.5)
        return None

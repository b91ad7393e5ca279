"""Asking Kubernetes what keeps a run's step from starting. KFP only says that the run is running."""

from dataclasses import dataclass

from svs.cluster.connection import KubernetesApi, Resource
from svs.cluster.pod_state import cause_of_state, describe_cause

# A step's annotations. Whoever watches a run may not have the settings that it was compiled with.
STEP = "svs/step"
START_MINUTES = "svs/start-minutes"


@dataclass(frozen=True)
class Obstacle:
    pod: str
    reason: str
    step: str | None = None  # KFP's own pods have none
    start_minutes: float | None = None
    in_queue: bool = False  # behind Kueue's gate, or behind a pod of the same run


class RunPods:
    def __init__(self, api: KubernetesApi, namespace: str, run_id: str) -> None:
        self._api = api
        self._namespace = namespace
        self._selector = f"pipeline/runid={run_id}"

    def workflow(self) -> Resource | None:
        path = f"/apis/argoproj.io/v1alpha1/namespaces/{self._namespace}/workflows"
        return next(iter(self._api.items(path, labelSelector=self._selector)), None)

    def obstacle(self, workflow: Resource) -> Obstacle | None:
        """What the pod that has waited longest waits for."""
        # Argo labels the pods that it is done with, even one that never started.
        selector = f"{self._selector},workflows.argoproj.io/completed!=true"
        pods = self._items("pods", labelSelector=selector)
        is_working = any(pod["status"].get("phase") == "Running" for pod in pods)
        pending = [pod for pod in pods if pod["status"].get("phase") == "Pending"]
        if not pending:
            return _refused_pod(workflow, is_working)
        pod = min(pending, key=lambda each: (each["metadata"]["creationTimestamp"], each["metadata"]["name"]))
        notes = pod["metadata"].get("annotations", {})
        return Obstacle(
            pod=pod["metadata"]["name"],
            reason=self._reason(pod),
            step=notes.get(STEP),
            start_minutes=float(notes[START_MINUTES]) if START_MINUTES in notes else None,
            in_queue=is_working or bool(pod["spec"].get("schedulingGates")),
        )

    def _reason(self, pod: Resource) -> str:
        cause = cause_of_state(pod)
        if not cause.get("message"):  # a volume that cannot be mounted shows only as an event
            selector = f"involvedObject.uid={pod['metadata']['uid']},type=Warning"
            warnings = self._items("events", fieldSelector=selector)
            cause = max(warnings, key=lambda event: event.get("lastTimestamp") or "", default=cause)
        return describe_cause(cause) or "Pending"

    def _items(self, kind: str, **query: str) -> list[Resource]:
        return self._api.items(f"/api/v1/namespaces/{self._namespace}/{kind}", **query)


def _refused_pod(workflow: Resource, is_working: bool) -> Obstacle | None:
    """Argo keeps trying to make a pod that a quota refuses, and notes the refusal in the Workflow."""
    for node in workflow.get("status", {}).get("nodes", {}).values():
        if (node.get("type"), node.get("phase")) == ("Pod", "Pending") and node.get("message"):
            return Obstacle(pod=node["id"], reason=node["message"].strip(". \n"), in_queue=is_working)
    return None

"""The calls to Kubernetes that a TrainJob takes, and those for the Argo Workflow that owns it."""

import os
from typing import Self

from svs.cluster.connection import ApiRefusedError, ApiUnavailableError, KubernetesApi, Resource
from svs.errors import UserError

API_VERSION = "trainer.kubeflow.org/v1alpha1"
CONTAINER = "node"  # Trainer's name for both the replicated job and its container
LABELS = {"app.kubernetes.io/managed-by": "svs"}
RUN_LABEL = "svs/run-id"


class TrainJobs:
    """The TrainJobs of one namespace."""

    def __init__(self, api: KubernetesApi, namespace: str) -> None:
        self.api = api
        self.namespace = namespace
        self._jobs = f"/apis/{API_VERSION}/namespaces/{namespace}/trainjobs"
        self._pods = f"/api/v1/namespaces/{namespace}/pods"

    @classmethod
    def from_environment(cls) -> Self:
        namespace = os.environ.get("SVS_NAMESPACE")
        if not namespace:
            raise UserError("SVS_NAMESPACE is not set. Set it to the namespace of the TrainJobs.")
        return cls(KubernetesApi(), namespace)

    def get(self, name: str) -> Resource | None:
        return self.api.get(f"{self._jobs}/{name}")

    def all(self) -> list[Resource]:
        """Those that svs made."""
        return self.api.items(self._jobs, labelSelector=",".join(f"{k}={v}" for k, v in LABELS.items()))

    def create(self, job: Resource, dry_run: bool = False) -> None:
        # Without strict validation, Kubernetes drops the fields that an older Trainer does not know.
        options = {"fieldValidation": "Strict"} | ({"dryRun": "All"} if dry_run else {})
        try:
            self.api.request("POST", self._jobs, job, **options)
        except ApiRefusedError as error:
            if error.status != 409:  # the answer to an earlier try was lost
                raise

    def delete(self, job: Resource) -> None:
        """Delete this job, and never a later one of its name. Its pods follow, within their grace period."""
        # Not in the foreground: Trainer ignores a job's deletionTimestamp, and would make its JobSet again.
        options = {"propagationPolicy": "Background", "preconditions": {"uid": job["metadata"]["uid"]}}
        try:
            self.api.request("DELETE", f"{self._jobs}/{job['metadata']['name']}", options)
        except ApiRefusedError as error:
            if error.status not in (404, 409):
                raise

    def jobset(self, name: str) -> Resource | None:
        return self.api.get(f"/apis/jobset.x-k8s.io/v1alpha2/namespaces/{self.namespace}/jobsets/{name}")

    def pods(self, name: str) -> list[Resource]:
        return self.api.items(self._pods, labelSelector=f"jobset.sigs.k8s.io/jobset-name={name}")

    def log(self, pod: str, seconds: int) -> list[str]:
        """The lines of the last `seconds`, each prefixed with its timestamp. Empty for an unreachable pod."""
        options = {"container": CONTAINER, "timestamps": "true", "sinceSeconds": seconds}
        try:
            return self.api.request("GET", f"{self._pods}/{pod}/log", None, **options).split("\n")[:-1]
        except ApiUnavailableError:
            return []
        except ApiRefusedError as error:
            if error.status == 403:
                raise
            return []

    def own_workflow(self) -> Resource | None:
        """An owner reference to the Workflow of the KFP run that this process is a step of, if it is one."""
        name = os.environ.get("KFP_POD_NAME")
        return workflow_of(pod) if name and (pod := self.api.get(f"{self._pods}/{name}")) else None

    def workflow(self, reference: Resource) -> Resource | None:
        group = reference["apiVersion"]
        name = reference["name"]
        return self.api.get(f"/apis/{group}/namespaces/{self.namespace}/workflows/{name}")


def workflow_of(owned: Resource) -> Resource | None:
    """A plain reference to the Workflow among the owners of a pod or a job."""
    for owner in owned["metadata"].get("ownerReferences", []):
        if owner["kind"] == "Workflow":
            return {key: owner[key] for key in ("apiVersion", "kind", "name", "uid")}
    return None

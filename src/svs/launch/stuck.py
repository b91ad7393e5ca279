"""Recording what a run's pods wait for, and telling when they have waited too long."""

from svs.cluster.connection import KubernetesApi
from svs.cluster.waiting import Obstacle, RunPods
from svs.runs.records import RunRecord, Waiting, set_waiting
from svs.settings.schema import ClusterSettings
from svs.storage.database import now
from svs.workspace import Workspace

# A Workflow counts as deleted only where it has been seen, since KUBECONFIG may name another cluster.
_workflow_seen: set[str] = set()


def check_pods(workspace: Workspace, run: RunRecord, namespace: str) -> str | None:
    """Why the run should be given up, if it should."""
    pods = RunPods(KubernetesApi(), namespace, run.id)
    workflow = pods.workflow()
    if workflow is None:
        deleted = "The run's Workflow was deleted. Submit it again to go on from there."
        return deleted if run.id in _workflow_seen else None
    _workflow_seen.add(run.id)

    obstacle = pods.obstacle(workflow)
    waiting = _waiting(obstacle, run.waiting) if obstacle else None
    if waiting != run.waiting:
        set_waiting(workspace, run.id, waiting)
    if not (obstacle and waiting) or waiting.in_queue:
        return None
    minutes = obstacle.start_minutes or _start_minutes(run)
    if waiting.seconds < minutes * 60:
        return None
    return (
        f"{waiting.subject} did not start in {minutes:g} minutes: {waiting.reason}. "
        "Put that right, or raise cluster.start_minutes."
    )


def _waiting(obstacle: Obstacle, earlier: Waiting | None) -> Waiting:
    """The clock starts again for another pod, and when a pod's turn comes."""
    since = now()
    if earlier and (earlier.pod, earlier.in_queue) == (obstacle.pod, obstacle.in_queue):
        since = earlier.since
    return Waiting(
        pod=obstacle.pod, step=obstacle.step, reason=obstacle.reason, since=since, in_queue=obstacle.in_queue
    )


def _start_minutes(run: RunRecord) -> float:
    return run.settings.get("cluster", {}).get("start_minutes", ClusterSettings().start_minutes)

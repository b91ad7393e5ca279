"""Running an order's ranks as a TrainJob, and following it to its end."""

import logging
import time
from dataclasses import dataclass, field

from svs.cluster.trainjob_api import Resource, TrainJobs
from svs.cluster.trainjob_spec import SPEC_NOTE, processes_a_node, trainjob
from svs.errors import UserError
from svs.settings import Settings
from svs.storage.processes import exit_on_sigterm
from svs.training.order import Order, RanksLostError
from svs.training.ranks import check_shareable

log = logging.getLogger(__name__)

POLL_SECONDS = 2.0
OVERLAP_SECONDS = 60  # of each reading of a log with the one before


def run_trainjob(order: Order, settings: Settings) -> None:
    """However this ends the job is deleted, short of SIGKILL: then a retry finds the job and goes on."""
    spread = settings.distributed
    if not order.workspace.bucket:
        raise UserError(
            "A TrainJob's nodes share no disk with this step. Set SVS_BUCKET to gs://BUCKET/PREFIX."
        )
    check_shareable(settings.train.batch_size, spread.nodes * processes_a_node(spread))
    if 0 < spread.gpus < processes_a_node(spread):
        raise UserError("distributed.processes: each needs a GPU. Leave it null, or raise distributed.gpus.")
    jobs, wanted = TrainJobs(), trainjob(order.key, spread)
    name = wanted["metadata"]["name"]
    with exit_on_sigterm():
        try:
            _start(jobs, wanted)
            _Watch(jobs, name, order).to_the_end(spread.nodes, spread.start_minutes)
        finally:
            jobs.delete(name)


def _start(jobs: TrainJobs, wanted: Resource) -> None:
    name = wanted["metadata"]["name"]
    if found := jobs.get(name):
        same = (
            found["metadata"].get("annotations", {}).get(SPEC_NOTE)
            == wanted["metadata"]["annotations"][SPEC_NOTE]
        )
        if same and not ("deletionTimestamp" in found["metadata"] or _condition(found, "Failed")):
            log.info("Found the TrainJob %s/%s, and following it.", jobs.namespace, name)
            return
        log.info("Waiting for the earlier TrainJob %s to go.", name)
        jobs.delete(name)
        while jobs.get(name):
            time.sleep(POLL_SECONDS)
    jobs.create(wanted)
    log.info("Created the TrainJob %s/%s.", jobs.namespace, name)


@dataclass
class _Watch:
    jobs: TrainJobs
    name: str
    order: Order
    states: dict[str, str] = field(default_factory=dict)  # as last told, of the job and of each pod
    read_up_to: dict[str, str] = field(default_factory=dict)  # the time of each pod's last line
    read_at: float = field(default_factory=time.monotonic)

    def to_the_end(self, nodes: int, start_minutes: float) -> None:
        waiting_since = time.monotonic()
        while True:
            job, pods = self.jobs.get(self.name), self.jobs.pods(self.name)
            if job is None or "deletionTimestamp" in job["metadata"]:
                raise UserError(
                    f"The TrainJob {self.name} was deleted. Run again to go on from its checkpoint."
                )
            started = [pod for pod in pods if pod["status"].get("phase", "Pending") != "Pending"]
            self._relay(started)
            states = {pod["metadata"]["name"]: _pod_state(pod) for pod in pods}
            self._tell(states | {self.name: _condition(job, "Suspended") or ""})
            if _condition(job, "Complete"):
                return
            self.order.raise_failure()  # a restart by the runtime would only meet it again
            causes = " ".join(f"{pod}: {state}." for pod, state in states.items() if state != "Running")
            if failed := _condition(job, "Failed"):
                raise RanksLostError(f"The TrainJob {self.name} ended: {failed}. {causes}".strip())
            if len(started) >= nodes or _condition(job, "Suspended"):  # a queue holds it: that is no fault
                waiting_since = time.monotonic()
            elif time.monotonic() - waiting_since > start_minutes * 60:
                raise UserError(
                    f"The nodes of the TrainJob {self.name} did not start in {start_minutes:g} minutes. "
                    f"{causes or 'It has no pods.'} Put that right, or raise distributed.start_minutes."
                )
            time.sleep(POLL_SECONDS)

    def _tell(self, states: dict[str, str]) -> None:
        for subject, state in states.items():
            if state and self.states.get(subject) != state:
                log.info("%s: %s", subject, state)
        self.states = states

    def _relay(self, pods: list[Resource]) -> None:
        """Pass on the pods' new lines. Polling, unlike a stream, has no connection to lose."""
        before, self.read_at = self.read_at, time.monotonic()
        for pod in pods:
            name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
            known = self.read_up_to.get(uid, "")
            for line in self.jobs.log(name, int(time.monotonic() - before) + OVERLAP_SECONDS):
                stamp, _, text = line.partition(" ")
                if stamp > known:
                    self.read_up_to[uid] = stamp
                    self.order.hear(text)
                    log.info("[%s] %s", name.removeprefix(f"{self.name}-"), text)


def _condition(job: Resource, kind: str) -> str | None:
    """In words, if it holds."""
    for condition in job.get("status", {}).get("conditions", []):
        if (condition["type"], condition["status"]) == (kind, "True"):
            return _words(kind, condition)
    return None


def _pod_state(pod: Resource) -> str:
    """Its phase, with why it has failed or cannot start."""
    status = pod["status"]
    containers = [state for each in status.get("containerStatuses", []) for state in each["state"].values()]
    unplaced = [
        c for c in status.get("conditions", []) if (c["type"], c["status"]) == ("PodScheduled", "False")
    ]
    why: Resource = next((part for part in [status, *containers, *unplaced] if part.get("reason")), {})
    return _words(status.get("phase", "Pending"), why)


def _words(state: str, why: Resource) -> str:
    status = why.get("exitCode") and f"exit status {why['exitCode']}"
    details = ", ".join(filter(None, [why.get("reason"), why.get("message", "").strip(". \n"), status]))
    return f"{state} ({details})" if details else state

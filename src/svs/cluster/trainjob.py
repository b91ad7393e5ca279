"""Running a training request as a TrainJob, and watching it until it ends."""

import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import TypeVar

from svs import progress
from svs.cluster import placement
from svs.cluster.connection import ApiRefusedError, ApiUnavailableError, Resource
from svs.cluster.pod_state import describe_pod, describe_state
from svs.cluster.trainjob_api import TrainJobs, workflow_of
from svs.cluster.trainjob_spec import SPEC_NOTE, check_distribution, trainjob
from svs.errors import UserError
from svs.processes import exit_on_sigterm
from svs.settings.schema import JobSettings
from svs.storage import bucket
from svs.storage.objects import BucketUnreachableError
from svs.training.distributed.request import RankFailureError, TrainingRequest

log = logging.getLogger(__name__)

T = TypeVar("T")

POLL_SECONDS = 2.0
OVERLAP_SECONDS = 60  # between consecutive reads of a log
WARM_UP_SECONDS = 30.0  # an API server that has just started refuses calls until it has read its Roles
OVERDUE = timedelta(minutes=2)  # past a deleted pod's grace period, after which its machine counts as lost


def run_trainjob(request: TrainingRequest, settings: JobSettings) -> None:
    """Create the job, or find it running, and delete it once it has ended.

    If a step of a KFP run ends first, it leaves the job for its retry to follow: see `svs.cluster.cleanup`.
    """
    distributed = settings.distributed
    start_seconds = settings.distributed.start_minutes * 60
    if not request.workspace.bucket:
        raise UserError(
            "A TrainJob's nodes share no disk with this step. Set SVS_BUCKET to a gs:// or s3:// prefix."
        )
    check_distribution(distributed, settings.train.batch_size)
    jobs = TrainJobs.from_environment()
    owner = _wait_for_api(jobs.own_workflow, start_seconds)
    image = os.environ.get("SVS_IMAGE")
    run_id = os.environ.get("SVS_RUN_ID", "")
    wanted = trainjob(request.key, distributed, image, run_id, owner, placement.from_environment())
    name = wanted["metadata"]["name"]
    with exit_on_sigterm():
        try:
            _wait_for_api(lambda: _start(jobs, wanted, start_seconds), start_seconds)
            failure = _JobWatcher(jobs, name, request).to_the_end(
                distributed.nodes, distributed.start_minutes
            )
        except BaseException:
            if not owner:  # no retry will come for it
                _delete(jobs, name)
            raise
        _delete(jobs, name)
    if failure:
        raise failure


def _wait_for_api(call: Callable[[], T], seconds: float) -> T:
    """Repeat `call` through an outage of up to `seconds`."""
    deadline = time.monotonic() + seconds
    failed_at = -math.inf
    while True:
        try:
            result = call()
        except ApiUnavailableError as error:
            if time.monotonic() > deadline:
                raise
            if failed_at == -math.inf:
                log.warning("%s Waiting for it: a running TrainJob goes on meanwhile.", error)
            failed_at = time.monotonic()
        except ApiRefusedError:
            if time.monotonic() > failed_at + WARM_UP_SECONDS:
                raise
        else:
            if failed_at > -math.inf:
                log.info("The Kubernetes API answers again.")
            return result
        time.sleep(POLL_SECONDS)


def _start(jobs: TrainJobs, wanted: Resource, seconds: float) -> None:
    name = wanted["metadata"]["name"]
    found = jobs.get(name)
    if found:
        same = _identity(found) == _identity(wanted)
        if same and not ("deletionTimestamp" in found["metadata"] or _condition(found, "Failed")):
            log.info("Found the TrainJob %s/%s, and following it.", jobs.namespace, name)
            return
        log.info("Replacing the earlier TrainJob %s.", name)
        jobs.delete(found)
    # An earlier job's nodes outlive it, and write a last checkpoint as they stop. So does its JobSet, which
    # Trainer finds by name alone: a new job would inherit its failure.
    deadline = time.monotonic() + seconds
    while left := list(filter(None, [jobs.get(name), jobs.jobset(name), *jobs.pods(name)])):
        if time.monotonic() > deadline:
            names = ", ".join(dict.fromkeys(each["metadata"]["name"] for each in left))
            raise UserError(
                f"The earlier TrainJob was deleted, but {names} did not go in {seconds / 60:g} minutes. "
                "Look for a finalizer or a lost machine with `kubectl describe`, then run again."
            )
        time.sleep(POLL_SECONDS)
    jobs.create(wanted)
    log.info("Created the TrainJob %s/%s.", jobs.namespace, name)


def _identity(job: Resource) -> tuple[str | None, Resource | None]:
    """Another run's job is never followed, because it is deleted when that run ends."""
    return job["metadata"].get("annotations", {}).get(SPEC_NOTE), workflow_of(job)


def _delete(jobs: TrainJobs, name: str) -> None:
    try:
        job = jobs.get(name)
        if job:
            jobs.delete(job)
    except UserError as error:  # it must not hide the training's own result
        log.warning("The TrainJob %s/%s was not deleted. %s", jobs.namespace, name, error)


@dataclass
class _JobWatcher:
    jobs: TrainJobs
    name: str
    request: TrainingRequest
    states: dict[str, str] = field(default_factory=dict)  # last logged, for the job and each pod
    read_up_to: dict[str, str] = field(default_factory=dict)  # the time of each pod's last line
    read_at: float = field(default_factory=time.monotonic)

    def to_the_end(self, nodes: int, start_minutes: float) -> Exception | None:
        """Wait until the job is of no more use. What went wrong with the job is returned, not raised."""
        waited = 0.0  # counted in polls, so that an outage adds nothing to it
        while True:
            job, pods = _wait_for_api(self._poll, math.inf)
            if job is None or "deletionTimestamp" in job["metadata"]:
                return UserError(
                    f"The TrainJob {self.name} was deleted. Run again to go on from its checkpoint."
                )
            states = {pod["metadata"]["name"]: describe_pod(pod) for pod in pods}
            self._log_state_changes(states | {self.name: _condition(job, "Suspended") or ""})
            if _condition(job, "Complete"):
                return None
            failure = self._reported_failure()
            if failure:  # a restart by the runtime would only hit the same error
                return failure
            causes = " ".join(f"{pod}: {state}." for pod, state in states.items() if state != "Running")
            failed = _condition(job, "Failed")
            if failed:
                return RankFailureError(f"The TrainJob {self.name} ended: {failed}. {causes}".strip())
            lost = next(filter(_is_overdue, pods), None)
            if lost:  # a Job fails only once all its pods have ended
                return RankFailureError(f"The machine of {lost['metadata']['name']} no longer answers.")
            has_started = len(_started(pods)) >= nodes
            suspended = _condition(job, "Suspended")
            if not has_started:
                progress.report(0, f"waiting for the nodes. {suspended or causes}".strip())
            if has_started or suspended:  # a queue's wait is no fault
                waited = 0.0
            elif waited > start_minutes * 60:
                return UserError(
                    f"The nodes of the TrainJob {self.name} did not start in {start_minutes:g} minutes. "
                    f"{causes or 'It has no pods.'} Put that right, or raise distributed.start_minutes."
                )
            time.sleep(POLL_SECONDS)
            waited += POLL_SECONDS

    def _reported_failure(self) -> UserError | None:
        """The nodes train on while the bucket is away, and their logs and pods still need watching."""
        with suppress(BucketUnreachableError), bucket.waiting_up_to(0):
            return self.request.failure()
        return None

    def _poll(self) -> tuple[Resource | None, list[Resource]]:
        job = self.jobs.get(self.name)
        pods = self.jobs.pods(self.name)
        self._forward_logs(_started(pods))
        return job, pods

    def _log_state_changes(self, states: dict[str, str]) -> None:
        for subject, state in states.items():
            if state and self.states.get(subject) != state:
                log.info("%s: %s", subject, state)
        self.states = states

    def _forward_logs(self, pods: list[Resource]) -> None:
        """Forward the pods' new log lines. Polling, unlike a stream, has no connection to lose."""
        before = self.read_at
        self.read_at = time.monotonic()
        for pod in pods:
            name = pod["metadata"]["name"]
            uid = pod["metadata"]["uid"]
            known = self.read_up_to.get(uid, "")
            for line in self.jobs.log(name, int(time.monotonic() - before) + OVERLAP_SECONDS):
                stamp, _, text = line.partition(" ")
                if stamp > known:
                    self.read_up_to[uid] = stamp
                    self.request.parse_progress(text)
                    log.info("[%s] %s", name.removeprefix(f"{self.name}-"), text)


def _started(pods: list[Resource]) -> list[Resource]:
    return [pod for pod in pods if pod["status"].get("phase", "Pending") != "Pending"]


def _is_overdue(pod: Resource) -> bool:
    due = pod["metadata"].get("deletionTimestamp")  # the end of its grace period
    return due is not None and datetime.now(UTC) > datetime.fromisoformat(due) + OVERDUE


def _condition(job: Resource, kind: str) -> str | None:
    """A description of the condition if it is true, or else None."""
    for condition in job.get("status", {}).get("conditions", []):
        if (condition["type"], condition["status"]) == (kind, "True"):
            return describe_state(kind, condition)
    return None

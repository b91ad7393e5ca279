"""Deleting the TrainJobs of runs that have ended. A killed step cannot, and its retry needs the job alive.

A run's last pod deletes that run's jobs. The CronJob `svs-cleanup` runs this module for when that pod never
starts. It goes by the state of each job's Workflow and by no timer, so an outage makes it delete nothing.
"""

import sys

from svs.cluster.connection import Resource
from svs.cluster.trainjob_api import TrainJobs, workflow_of
from svs.errors import UserError


def was_terminated(workflow: Resource) -> bool:
    """KFP terminates a run by setting its deadline to 0, and Argo's own commands by setting `shutdown`."""
    return workflow["spec"].get("activeDeadlineSeconds") == 0 or bool(workflow["spec"].get("shutdown"))


def has_ended(workflow: Resource) -> bool:
    phase = workflow.get("status", {}).get("phase")
    return was_terminated(workflow) or phase in ("Succeeded", "Failed", "Error")


def delete_jobs_of(jobs: TrainJobs, workflow: Resource) -> None:
    """`workflow` is an owner reference."""
    for job in jobs.all():
        if workflow_of(job) == workflow:
            _delete(jobs, job)


def delete_jobs_of_ended_runs(jobs: TrainJobs) -> None:
    """A job whose Workflow is gone is left to Kubernetes, and one with none to whoever started it."""
    for job in jobs.all():
        owner = workflow_of(job)
        if owner and (workflow := jobs.workflow(owner)) and has_ended(workflow):
            _delete(jobs, job)


def _delete(jobs: TrainJobs, job: Resource) -> None:
    jobs.delete(job)
    print(f"Deleted the TrainJob {job['metadata']['name']}, whose run has ended.")


if __name__ == "__main__":
    try:
        delete_jobs_of_ended_runs(TrainJobs.from_environment())
    except UserError as error:
        sys.exit(f"Error: {error}")

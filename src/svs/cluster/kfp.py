"""The Kubeflow Pipelines API: runs and recurring runs, in the experiment "svs" of a namespace."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import quote, urlsplit

from svs.cluster.kfp_login import CREDENTIALS, log_in, run_service
from svs.errors import UserError
from svs.settings.schema import ClusterSettings

EXPERIMENT = "svs"
PAGE = 50

KfpState = Literal["running", "succeeded", "failed", "cancelled"]
_FINAL_STATES: dict[str, KfpState] = {
    "SUCCEEDED": "succeeded",
    "SKIPPED": "succeeded",
    "FAILED": "failed",
    "CANCELING": "cancelled",
    "CANCELED": "cancelled",
}


class NotFoundError(UserError):
    """The resource does not exist in KFP, or was deleted."""


def configured_host() -> str | None:
    return os.environ.get("SVS_KFP_HOST", "").strip().rstrip("/") or None


def default_namespace() -> str:
    return os.environ.get("SVS_NAMESPACE") or "svs"


def run_page(run_id: str) -> str | None:
    """The run in KFP's interface, which SVS_KFP_UI_URL names where browsers cannot reach the API's host."""
    site = os.environ.get("SVS_KFP_UI_URL", "").rstrip("/") or configured_host()
    return site and f"{site}/#/runs/details/{quote(run_id, safe='')}"


@dataclass(frozen=True)
class KfpRun:
    id: str
    state: KfpState
    created: datetime
    finished: datetime | None
    arguments: dict[str, Any]
    error: str | None
    # The state of each Argo node by its name, oldest first. The server gives no task's pod or error.
    tasks: dict[str, str]

    @classmethod
    def of(cls, run: Any) -> Self:
        state = _FINAL_STATES.get(run.state, "running")
        # A terminated run passes through CANCELING, and then KFP calls it FAILED.
        before = [status.state for status in run.state_history or [] if status.state != "FAILED"]
        if state == "failed" and before[-1:] == ["CANCELING"]:
            state = "cancelled"
        details = (run.run_details and run.run_details.task_details) or []
        named = (task for task in details if task.display_name and task.state)
        tasks = sorted(named, key=lambda task: task.start_time or run.created_at)
        return cls(
            id=run.run_id,
            state=state,
            created=run.created_at,
            finished=run.finished_at if run.finished_at and run.finished_at >= run.created_at else None,
            arguments=(run.runtime_config and run.runtime_config.parameters) or {},
            error=run.error and run.error.message,
            tasks={task.display_name: task.state.lower() for task in tasks},
        )


class Kubeflow:
    """The KFP at SVS_KFP_HOST. Every failure is raised as a `UserError`."""

    def __init__(self, namespace: str | None = None) -> None:
        self.host = _checked_host()
        self.namespace = namespace or default_namespace()
        self._client = log_in(self.host)

    def submit(self, package: Path, name: str, cluster: ClusterSettings, arguments: dict[str, Any]) -> str:
        with self._translate_errors("start the run"):
            return self._client.run_pipeline(**self._job_arguments(package, name, cluster, arguments)).run_id

    def run(self, run_id: str) -> KfpRun:
        with self._translate_errors(f"read the run {run_id}"):
            return KfpRun.of(self._client.get_run(run_id))

    def runs(self) -> Iterator[KfpRun]:
        """The newest first. A page is fetched when it is reached."""
        with self._translate_errors("list the runs"):
            for run in self._pages(self._client.list_runs, "runs", sort_by="created_at desc"):
                yield KfpRun.of(run)

    def terminate(self, run_id: str) -> None:
        with self._translate_errors(f"cancel the run {run_id}"):
            self._client.terminate_run(run_id)

    def retry(self, run_id: str) -> None:
        with self._translate_errors(f"resume the run {run_id}"):
            run_service(self._client).run_service_retry_run(run_id)

    def create_recurring_run(
        self, package: Path, name: str, cluster: ClusterSettings, arguments: dict[str, Any], cron: str
    ) -> str:
        """Make a recurring run that never overlaps itself, and makes up for missed times with one run."""
        with self._translate_errors("add the schedule"):
            job = self._job_arguments(package, name, cluster, arguments)
            made = self._client.create_recurring_run(
                **job, cron_expression=cron, max_concurrency=1, no_catchup=True
            )
            return made.recurring_run_id

    def recurring(self) -> dict[str, bool]:
        """Whether each recurring run is enabled, by its id."""
        with self._translate_errors("list the schedules"):
            found = self._pages(self._client.list_recurring_runs, "recurring_runs")
            return {job.recurring_run_id: job.status == "ENABLED" for job in found}

    def enable(self, recurring_id: str, enabled: bool) -> None:
        change = self._client.enable_recurring_run if enabled else self._client.disable_recurring_run
        with self._translate_errors("resume the schedule" if enabled else "pause the schedule"):
            change(recurring_id)

    def delete_recurring_run(self, recurring_id: str) -> None:
        with suppress(NotFoundError), self._translate_errors("remove the schedule"):
            self._client.delete_recurring_run(recurring_id)

    def _job_arguments(
        self, package: Path, name: str, cluster: ClusterSettings, arguments: dict[str, Any]
    ) -> dict[str, Any]:
        return {
            "experiment_id": self._client.create_experiment(
                EXPERIMENT, namespace=self.namespace
            ).experiment_id,
            "job_name": name,
            "pipeline_package_path": str(package),
            "params": arguments,
            "pipeline_root": cluster.pipeline_root,
            "service_account": cluster.service_account,
        }

    def _pages(self, fetch: Callable[..., Any], field: str, **query: str) -> Iterator[Any]:
        try:
            experiment = self._client.get_experiment(experiment_name=EXPERIMENT, namespace=self.namespace)
        except ValueError as error:
            if str(error).startswith("No experiment"):
                return
            raise
        token = ""
        while True:
            page = fetch(page_token=token, page_size=PAGE, experiment_id=experiment.experiment_id, **query)
            yield from getattr(page, field) or []
            token = page.next_page_token
            if not token:
                return

    @contextmanager
    def _translate_errors(self, purpose: str) -> Iterator[None]:
        from kfp_server_api import ApiException
        from urllib3.exceptions import HTTPError

        failed = f"Kubeflow Pipelines at {self.host} did not {purpose}"
        try:
            yield
        except HTTPError as error:
            cause = type(getattr(error, "reason", None) or error).__name__
            raise UserError(f"{failed}: it cannot be reached ({cause}). Check SVS_KFP_HOST.") from None
        except ApiException as error:
            kind = NotFoundError if error.status == 404 else UserError
            raise kind(f"{failed}: {self._describe_api_error(error)}") from None

    def _describe_api_error(self, error: Any) -> str:
        if error.status == 401:
            return f"it asks for a login. Set a fresh {CREDENTIALS}, and check SVS_KFP_HOST."
        said = ""
        with suppress(ValueError, KeyError, TypeError):
            said = f"{json.loads(error.body)['message'].rstrip('.')}."
        if error.status == 403:
            return (
                f"these credentials may not do that in the namespace {self.namespace}. "
                f"Choose another with --namespace, or set {CREDENTIALS}. {said}"
            ).strip()
        return said or f"it answered {error.status} {error.reason}. Check SVS_KFP_HOST."


def _checked_host() -> str:
    example = "such as https://kubeflow.example.com/pipeline"
    host = configured_host()
    if not host:
        raise UserError(f"No Kubeflow Pipelines is configured. Set SVS_KFP_HOST to its address, {example}.")
    with suppress(ValueError):
        parts = urlsplit(host)
        if parts.scheme in ("http", "https") and parts.hostname and not (parts.username or parts.query):
            return host
    raise UserError(f"SVS_KFP_HOST should be a plain address, {example}. Credentials go in {CREDENTIALS}.")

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

from svs.cluster.kfp_login import AUDIENCE, CREDENTIALS, api_client, log_in
from svs.cluster.releases import Release
from svs.errors import UserError
from svs.settings.schema import ClusterSettings

EXPERIMENT = "svs"
PAGE = 50
NOT_FOUND = 5  # gRPC's code, in the body of a refusal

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


def pipeline_root(cluster: ClusterSettings) -> str | None:
    """Where KFP is to keep the steps' artifacts, models among them. None is KFP's own default.

    KFP's launcher needs its own `providers` for a store at another address, so it is not sent to one.
    """
    bucket = os.environ.get("SVS_BUCKET", "").rstrip("/")
    own_address = "AWS_ENDPOINT_URL" if bucket.startswith("s3://") else "STORAGE_EMULATOR_HOST"
    if cluster.pipeline_root or not bucket or os.environ.get(own_address):
        return cluster.pipeline_root
    return f"{bucket}/pipelines"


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
    recurring_run: str | None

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
            recurring_run=run.recurring_run_id,
        )


@dataclass(frozen=True)
class RecurringRun:
    enabled: bool
    description: str | None


class Kubeflow:
    """The KFP at SVS_KFP_HOST. Every failure is raised as a `UserError`."""

    def __init__(self, namespace: str | None = None) -> None:
        self.host = _checked_host()
        self.namespace = namespace or default_namespace()
        self._client = log_in(self.host)

    def release(self) -> Release | None:
        """None if the server does not name one. The SDK's model of this answer leaves the name out."""
        with self._translate_errors("tell its release"):
            health = api_client(self._client).call_api(
                "/apis/v2beta1/healthz",
                "GET",
                response_type="object",
                auth_settings=["Bearer"],
                _return_http_data_only=True,
            )
        # The server of KFP's interface answers this path itself, with the second name.
        return Release.named(health.get("tag_name") or health.get("apiServerTagName") or "")

    def with_release(self, cluster: ClusterSettings) -> ClusterSettings:
        """With the server's release to compile for, unless the user gave one."""
        release = None if cluster.kfp_version else self.release()
        return cluster.model_copy(update={"kfp_version": str(release)}) if release else cluster

    def submit(self, package: Path, name: str, cluster: ClusterSettings, arguments: dict[str, Any]) -> str:
        with self._translate_errors("start the run"):
            return self._client.run_pipeline(**self._job_arguments(package, name, cluster, arguments)).run_id

    def run(self, run_id: str) -> KfpRun:
        with self._translate_errors(f"read the run {run_id}", run_id):
            return KfpRun.of(self._client.get_run(run_id))

    def runs(self) -> Iterator[KfpRun]:
        """The newest first. A page is fetched when it is reached."""
        with self._translate_errors("list the runs"):
            for run in self._pages(self._client.list_runs, "runs", sort_by="created_at desc"):
                yield KfpRun.of(run)

    def terminate(self, run_id: str) -> None:
        try:
            with self._translate_errors(f"cancel the run {run_id}", run_id):
                self._client.terminate_run(run_id)
        except UserError:
            # KFP marks the run first, and then fails if its Workflow has been deleted.
            if self.run(run_id).state != "cancelled":
                raise

    def retry(self, run_id: str) -> None:
        from kfp_server_api import RunServiceApi

        with self._translate_errors(f"resume the run {run_id}"):
            RunServiceApi(api_client(self._client)).run_service_retry_run(run_id)

    def create_recurring_run(
        self,
        package: Path,
        name: str,
        cluster: ClusterSettings,
        arguments: dict[str, Any],
        cron: str,
        wanted: RecurringRun,
    ) -> str:
        """Make a recurring run that never overlaps itself, and makes up for missed times with one run."""
        with self._translate_errors("add the schedule"):
            job = self._job_arguments(package, name, cluster, arguments)
            made = self._client.create_recurring_run(
                **job,
                cron_expression=cron,
                max_concurrency=1,
                no_catchup=True,
                enabled=wanted.enabled,
                description=wanted.description,
            )
            return made.recurring_run_id

    def recurring(self) -> dict[str, RecurringRun]:
        """By their ids."""
        with self._translate_errors("list the schedules"):
            found = self._pages(self._client.list_recurring_runs, "recurring_runs")
            return {
                job.recurring_run_id: RecurringRun(job.status == "ENABLED", job.description) for job in found
            }

    def enable(self, recurring_id: str, enabled: bool) -> None:
        change = self._client.enable_recurring_run if enabled else self._client.disable_recurring_run
        with self._translate_errors("resume the schedule" if enabled else "pause the schedule", recurring_id):
            change(recurring_id)

    def delete_recurring_run(self, recurring_id: str) -> None:
        """Call it once its runs have ended: KFP 2.15 does not know `ORPHAN`, and would kill them."""
        from kfp_server_api import RecurringRunServiceApi

        service = RecurringRunServiceApi(api_client(self._client))
        with suppress(NotFoundError), self._translate_errors("remove the schedule", recurring_id):
            service.recurring_run_service_delete_recurring_run(recurring_id, propagation_policy="ORPHAN")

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
            "pipeline_root": pipeline_root(cluster),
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
    def _translate_errors(self, purpose: str, subject: str | None = None) -> Iterator[None]:
        """`subject` is the id of what the call is about, if its absence is to be a `NotFoundError`."""
        from kfp_server_api import ApiException
        from urllib3.exceptions import HTTPError

        failed = f"Kubeflow Pipelines at {self.host} did not {purpose}"
        try:
            yield
        except HTTPError as error:
            cause = type(getattr(error, "reason", None) or error).__name__
            raise UserError(f"{failed}: it cannot be reached ({cause}). Check SVS_KFP_HOST.") from None
        except ApiException as error:
            kind = NotFoundError if subject and _says_missing(error, subject) else UserError
            raise kind(f"{failed}: {self._describe_api_error(error)}") from None

    def _describe_api_error(self, error: Any) -> str:
        if error.status == 401:
            return (
                f"it asks for a login. Set a fresh {CREDENTIALS}, and check SVS_KFP_HOST. "
                f"A service account's token needs the audience {AUDIENCE}."
            )
        message = str(_body(error).get("message", "")).rstrip(".")
        said = f"{message}." if message else f"it answered {error.status} {error.reason}."
        if error.status == 403:
            return (
                f"these credentials may not do that in the namespace {self.namespace}. Bind the Role "
                f"svs-dashboard to them, choose another with --namespace, or set {CREDENTIALS}. {message}"
            ).strip()
        return said if message and error.status != 404 else f"{said} Check SVS_KFP_HOST."


def _says_missing(error: Any, subject: str) -> bool:
    """A gateway answers 404 too, and so does KFP for a path that it lacks. Neither names what is missing."""
    body = _body(error)
    return error.status == 404 and body.get("code") == NOT_FOUND and subject in str(body.get("message"))


def _body(error: Any) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        body = json.loads(error.body)
        if isinstance(body, dict):
            return body
    return {}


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

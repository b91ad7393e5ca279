"""A pipeline component's context: its settings, and the record of its progress and outcome."""

import json
import logging
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from svs import progress
from svs.compat.stored_settings import read_stored_settings
from svs.environment import configure_process
from svs.errors import is_transient, user_message
from svs.evaluation import synthetic_note
from svs.plugins.modules import use_modules
from svs.processes import tune_gc
from svs.runs.outcome import describe_step, end_run_and_notify
from svs.runs.pod_log import PAUSE_SECONDS, log_to_database
from svs.runs.records import (
    STEPS,
    copy_cached_steps,
    read_run,
    reopen_run,
    start_step,
    update_run,
    update_step,
)
from svs.settings import Settings
from svs.settings.schema import ClusterSettings, fingerprint
from svs.storage.database import now
from svs.storage.reconnect import DATABASE_AWAY
from svs.tracking.code_identity import salted_caches
from svs.workspace import Workspace

if TYPE_CHECKING:
    from kfp.dsl import Metrics

log = logging.getLogger(__name__)

DEPENDENCIES = "dependencies"  # a key beside the settings, in the argument that prepare gives the other steps
RUN_ID = "SVS_RUN_ID"  # in the environment: as a parameter it would defeat KFP's cache
UPDATE_SECONDS = 0.5
# What the steps' argument holds of `cluster`. One more would change every key of KFP's cache.
CLUSTER_KEYS = {
    *("image", "namespace", "service_account", "pipeline_root", "search_pods", "retries", "cache", "scratch"),
    *("prepare", "search", "train", "evaluate", "promote"),
}


@dataclass
class StepContext:
    workspace: Workspace
    settings: Settings
    name: str
    run_id: str | None  # None when the pipeline was started without svs
    result: dict[str, Any] | None = None
    skip: str | None = None  # why the run should end after this step
    dependencies: str | None = None  # a fingerprint of what the run depends on, beside its settings and data
    _updated: float = field(default=0.0, init=False)

    @property
    def actor(self) -> str:
        if self.run_id is None:
            return "the pipeline"
        return f"run {self.run_id} ({read_run(self.workspace, self.run_id).actor})"

    def set_result(self, result: BaseModel | None, **more: Any) -> None:
        """Record what the step returned, for the run's summary."""
        self.result = None if result is None else result.model_dump(mode="json") | more

    def planned_argument(self, settings: Settings) -> str:
        """The settings for the other steps. The dependencies travel with them, to be in KFP's cache key."""
        return f'{{"{DEPENDENCIES}":{json.dumps(self.dependencies)},{settings_argument(settings)[1:]}'

    def log_metrics(self, metrics: "Metrics", scores: Mapping[str, float | None], synthetic: bool) -> None:
        """Show scores in the KFP interface."""
        for name, score in scores.items():
            if score is not None:
                metrics.log_metric(name + synthetic_note(synthetic), round(score, 3))

    def update(self, **values: Any) -> None:
        if self.run_id:
            update_step(self.workspace, self.run_id, self.name, **values)

    def report(self, fraction: float, detail: str) -> None:
        if time.monotonic() - self._updated >= UPDATE_SECONDS:
            try:
                self.update(fraction=fraction, detail=detail)
                self._updated = time.monotonic()
            except DATABASE_AWAY:  # the work matters more than its progress bar
                self._updated = time.monotonic() + PAUSE_SECONDS


def on_cluster() -> bool:
    return os.environ.get("SVS_BACKEND") == "kfp"


def parse_settings(settings_json: str) -> Settings:
    values = json.loads(settings_json)
    if isinstance(values, dict):
        values.pop(DEPENDENCIES, None)
    return read_stored_settings(values)


def inputs_of(settings_json: str, data_version: str) -> str:
    return fingerprint(json.loads(settings_json), data_version)


@contextmanager
def step_context(
    name: str, settings_json: str, data_version: str = "", pod: int = 0
) -> Iterator[StepContext]:
    """Where several pods share a step, pod 0 keeps its record."""
    configure_process()
    tune_gc()
    logging.getLogger("svs").setLevel(logging.INFO)
    workspace = Workspace.current()
    run_id = os.environ.get(RUN_ID)
    step = StepContext(workspace, parse_settings(settings_json), name, None if pod else run_id)
    use_modules(step.settings.plugins)
    inputs = inputs_of(settings_json, data_version)
    with ExitStack() as stack:
        if run_id and on_cluster():
            _reopen_for_retry(workspace, run_id)
            stack.enter_context(log_to_database(workspace, run_id, f"{name} {pod + 1}" if pod else name))
            pod_name = os.environ.get("KFP_POD_NAME")
            if pod_name:  # KFP's API does not tell
                log.info("Started in the pod %s.", pod_name)
            if step.run_id:
                copy_cached_steps(workspace, run_id, STEPS[1 : STEPS.index(name)], inputs)
        if step.run_id:
            start_step(workspace, step.run_id, name, inputs)
        stack.enter_context(salted_caches(step.settings.cache_salt))
        warnings = stack.enter_context(_collecting_warnings(f"svs.steps.{name}"))
        with _recording_failure(step, run_id), progress.listening(step.report):
            yield step
        if step.result and name in ("search", "train"):  # the other steps return theirs
            step.result["warnings"] = warnings
        detail = describe_step(name, step.result)
        log.info("Done: %s.", detail)
        if step.skip:
            log.info("%s", step.skip)
    step.update(state="succeeded", ended=now(), fraction=1.0, detail=detail, result=step.result)
    if step.skip and step.run_id:
        end_run_and_notify(workspace, step.run_id, "skipped", note=step.skip)


@contextmanager
def _collecting_warnings(logger_name: str) -> Iterator[list[str]]:
    """For the run's outcome: nobody reads the log of a run that succeeded."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            messages.append(record.getMessage())
        return True

    logging.getLogger(logger_name).addFilter(collect)
    try:
        yield messages
    finally:
        logging.getLogger(logger_name).removeFilter(collect)


def _reopen_for_retry(workspace: Workspace, run_id: str) -> None:
    """KFP's Retry button may start a failed run's pods again. A cancelled run's pods must exit."""
    run = read_run(workspace, run_id)
    if run.state == "cancelled":
        raise SystemExit(f"Error: the run was cancelled. `svs runs resume {run_id}` goes on from there.")
    if run.state == "running" and run.error:  # Argo retries every failure, even a mistake in the input
        raise SystemExit(f"Error: {run.error}")
    reopen_run(workspace, run_id, keep_done=True)


@contextmanager
def _recording_failure(step: StepContext, run_id: str | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        message = user_message(error)
        cause = message or f"{type(error).__name__}: {error}"
        if on_cluster():
            log.error("%s", cause, exc_info=message is None)
        step.update(state="failed", ended=now(), error=cause, user_fault=message is not None)
        if run_id and on_cluster() and not is_transient(error):
            update_run(step.workspace, run_id, error=f"The {step.name} step failed. {cause}")
        if message:
            raise SystemExit(f"Error: {message}") from None
        raise


def settings_argument(settings: Settings) -> str:
    """The settings as steps get them. KFP caches by this text, so sections that no step reads are reset."""

    # KFP takes "{{$...}}" and "[[Index]]" for placeholders, and Kubernetes takes "$(NAME)" for a variable,
    # so these characters of the user's go as JSON escapes.
    def escaped(text: re.Match[str]) -> str:
        return re.sub(r"[{}\[$]", lambda special: f"\\u{ord(special[0]):04x}", text[0])

    defaults = Settings()
    relevant = settings.model_copy(update={"cluster": defaults.cluster, "serve": defaults.serve})
    left_out = ClusterSettings.model_fields.keys() - CLUSTER_KEYS
    return re.sub(r'"(?:[^"\\]|\\.)*"', escaped, relevant.model_dump_json(exclude={"cluster": left_out}))

"""MLflow runs. Every call names its run, so nothing depends on MLflow's global state."""

import json
import math
import os
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import requests
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run
from mlflow.exceptions import MlflowException
from requests.adapters import HTTPAdapter
from urllib3.util import Retry

from svs.errors import LeaseLostError, UserError, mlflow_is_down
from svs.storage import sqlite_files
from svs.storage.files import atomic_file
from svs.storage.locks import lock, lock_for_reading
from svs.tracking.code_version import code_version
from svs.tracking.interactive import is_interactive
from svs.tracking.relocation import ARTIFACTS, bring_home, store_artifacts
from svs.workspace import Workspace

EXPERIMENT = "svs"
TRAIN = "train"  # the first word of a training's name, by which it is found


@dataclass(frozen=True)
class DataSet:
    """A data version, as MLflow's runs show it."""

    version: str
    synthetic: bool

    @property
    def short_version(self) -> str:
        return self.version[:8]

    @property
    def name(self) -> str:
        return f"{'synthetic' if self.synthetic else 'data'} {self.short_version}"


def run_name(work: str, data: DataSet | None, mark: str) -> str:
    """Such as "train unet tfc 7, data 12b3b947, #3f9a1c". The `mark` tells apart runs that look alike."""
    return ", ".join([work, data.name, mark] if data else [work, mark])


def client(workspace: Workspace) -> MlflowClient:
    """The client for the workspace's runs and its model registry."""
    return _connect(workspace, workspace.tracking_uri)


def check_health(uri: str) -> None:
    """Raise within seconds if the server at `uri` is unreachable; other calls would retry for minutes."""
    retry = Retry(2, status_forcelist=[429, 500, 502, 503, 504], backoff_factor=0.5)
    with requests.Session() as session:
        session.mount(uri, HTTPAdapter(max_retries=retry))
        try:
            session.get(f"{uri.rstrip('/')}/health", timeout=5)
        except requests.exceptions.SSLError:
            return  # the server is there, and MLflow has its own settings for certificates
        except requests.RequestException as error:
            raise UserError(mlflow_is_down(uri)) from error


@cache
def _connect(workspace: Workspace, uri: str) -> MlflowClient:
    if uri.startswith("http"):
        if is_interactive():  # only at first contact: once work has begun, MLflow's retries cover an outage
            check_health(uri)
        return MlflowClient(uri, uri)
    if sqlite_files.cannot_be_created(uri):
        raise UserError(f"No model is registered in {workspace.root}, and it cannot be written to.")
    # The first client creates the tables.
    with lock_for_reading(workspace, "MLflow's database"), sqlite_files.opening(uri):
        _create_whole(uri)
        connected = MlflowClient(uri, uri)
        bring_home(workspace, EXPERIMENT)
    return connected


def _create_whole(uri: str) -> None:
    """MLflow makes its tables in many transactions, and cannot open a file in which that was cut short."""
    path = sqlite_files.local_file(uri)
    if path and not path.exists():
        with atomic_file(path) as draft:
            draft_uri = f"sqlite:///{quote(str(draft))}"
            MlflowClient(draft_uri, draft_uri)


def _experiment_id(workspace: Workspace) -> str:
    mlflow = client(workspace)
    with lock(workspace, "MLflow's experiment"):
        found = mlflow.get_experiment_by_name(EXPERIMENT)
        if found:
            return found.experiment_id
        served = workspace.tracking_uri.startswith("http")
        return mlflow.create_experiment(EXPERIMENT, None if served else workspace.folder(ARTIFACTS).as_uri())


def unfinished_work(workspace: Workspace, pipeline_runs: Collection[str]) -> list[Mapping[str, str]]:
    """The tags of each run that has not ended well, or that belongs to one of `pipeline_runs`."""
    if sqlite_files.is_absent(workspace.tracking_uri):
        return []
    mlflow = client(workspace)
    found = mlflow.get_experiment_by_name(EXPERIMENT)
    if found is None:
        return []
    experiment = found.experiment_id
    page = mlflow.search_runs([experiment])
    runs = list(page)
    while page.token:
        page = mlflow.search_runs([experiment], page_token=page.token)
        runs += page
    return [
        run.data.tags
        for run in runs
        if run.info.status != "FINISHED" or run.data.tags.get("svs.pipeline_run") in pipeline_runs
    ]


def trainings_of_pipeline_run(workspace: Workspace, pipeline_run: str) -> list[Run]:
    """The trainings that a run of the pipeline has worked on, the newest first."""
    mlflow = client(workspace)
    experiment = mlflow.get_experiment_by_name(EXPERIMENT)
    if experiment is None:
        return []
    query = f"attributes.run_name LIKE '{TRAIN}%' and tags.`svs.pipeline_run` = '{pipeline_run}'"
    found = mlflow.search_runs([experiment.experiment_id], query)
    return [run for run in found if run.info.run_name.partition(" ")[0].rstrip(",") == TRAIN]


def keys_of_pipeline_run(workspace: Workspace, pipeline_run: str) -> set[str]:
    return {run.data.tags["svs.key"] for run in trainings_of_pipeline_run(workspace, pipeline_run)}


@dataclass(frozen=True)
class MlflowRun:
    workspace: Workspace
    id: str

    @classmethod
    def open(
        cls,
        workspace: Workspace,
        work: str,
        key: str,
        parent: "MlflowRun | None" = None,
        data: DataSet | None = None,
    ) -> Self:
        """The run for the work with this `key` (a fingerprint), made if new, so that a rerun continues it.

        `work` begins its name, and `data` is what the work trains on.
        """
        mlflow = client(workspace)
        experiment = _experiment_id(workspace)
        with lock(workspace, f"the MLflow run {key}"):
            found = mlflow.search_runs([experiment], f"tags.`svs.key` = '{key}'", max_results=1)
            if found:
                return cls(workspace, found[0].info.run_id)
            tags = {"svs.key": key, "svs.code_version": code_version()}
            if parent:
                tags["mlflow.parentRunId"] = parent.id
            name = run_name(work, data, f"#{key[:6]}")
            run = cls(workspace, mlflow.create_run(experiment, tags=tags, run_name=name).info.run_id)
        if data:
            run.log_data(data, "training")
        return run

    @contextmanager
    def active(self, expected: type[Exception] | tuple[()] = ()) -> Iterator[Self]:
        """Show the run as running, then as finished, failed or killed. Raising `expected` is no failure."""
        mlflow = client(self.workspace)
        mlflow.update_run(self.id, status="RUNNING")
        pipeline_run = os.environ.get("SVS_RUN_ID")
        if pipeline_run:  # how a run's page finds its training
            self.set_tags({"pipeline_run": pipeline_run})
        try:
            yield self
        except expected:
            mlflow.set_terminated(self.id)
            raise
        except LeaseLostError:  # the run's status is now for the new holder to set
            raise
        except BaseException as error:
            mlflow.set_terminated(self.id, "FAILED" if isinstance(error, Exception) else "KILLED")
            raise
        mlflow.set_terminated(self.id)

    def exists(self) -> bool:
        """False for a run that another record names, once MLflow's database is lost or an older copy."""
        try:
            client(self.workspace).get_run(self.id)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False
        return True

    def rename(self, name: str) -> None:
        client(self.workspace).update_run(self.id, name=name)

    def log_data(self, data: DataSet, context: str) -> None:
        """Show `data` in MLflow's column of data sets. `context` is what the run used it for."""
        source = json.dumps({"tags": {"svs.data_version": data.version}})
        dataset = Dataset(data.name, data.short_version, "code", source)
        used = DatasetInput(dataset, [InputTag("mlflow.data.context", context)])
        with lock(self.workspace, "MLflow's data sets"):  # the first run to name one creates it
            client(self.workspace).log_inputs(self.id, [used])

    def log_params(self, params: Mapping[str, Any]) -> None:
        """Log the params that the run does not have yet: MLflow never lets one change."""
        mlflow = client(self.workspace)
        known = mlflow.get_run(self.id).data.params
        mlflow.log_batch(self.id, params=[Param(k, str(v)) for k, v in params.items() if k not in known])

    def log_metrics(self, metrics: Mapping[str, float | None], step: int = 0) -> None:
        """Log the metrics that have a value. Characters that MLflow refuses in a name become `_`."""
        stamp = int(time.time() * 1000)
        batch = [
            Metric("".join(c if c.isalnum() or c in "_- " else "_" for c in name), value, stamp, step)
            for name, value in metrics.items()
            if value is not None and math.isfinite(value)
        ]
        client(self.workspace).log_batch(self.id, metrics=batch)

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        for key, value in tags.items():
            client(self.workspace).set_tag(self.id, f"svs.{key}", str(value))

    def log_folder(self, folder: Path, name: str) -> str:
        """Store a folder's files with the run, and return their URI."""
        mlflow = client(self.workspace)
        bring_home(self.workspace, EXPERIMENT)  # the disk may have been full at first
        uri = mlflow.get_run(self.id).info.artifact_uri
        store_artifacts(self.workspace, folder, uri, name)
        return f"{uri}/{name}"

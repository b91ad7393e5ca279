"""`/metrics`: the runs, the schedules and the champions, for Prometheus."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.registry import Collector

from svs.dashboard.site import SiteDep
from svs.registry import CHAMPION
from svs.registry.listing import model_names
from svs.registry.versions import aliased_version, registry_entry
from svs.runs.records import STEPS, count_runs, last_verdict, running_runs
from svs.schedules.records import read_schedules
from svs.tracking.mlflow_runs import check_health
from svs.workspace import Workspace

log = logging.getLogger(__name__)

# A read waits out an outage for minutes, by when Prometheus would take the dashboard itself for down.
PATIENCE_SECONDS = 20.0

router = APIRouter()


@router.get("/metrics")
def metrics(site: SiteDep) -> Response:
    return Response(generate_latest(_Records(site.workspace)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@dataclass
class _Records(Collector):
    workspace: Workspace

    def collect(self) -> Iterator[Gauge]:
        """A source that fails does not hide the other's metrics."""
        up = Gauge("svs_source_up", "1 if it could be read", labels=["source"])
        for source, read in {"database": _runs_and_schedules, "registry": _champions}.items():
            thread = ThreadPoolExecutor(1)
            try:
                gauges = thread.submit(read, self.workspace).result(PATIENCE_SECONDS)
            except Exception as error:
                log.warning("The metrics of the %s are left out. %s", source, str(error) or "It is silent.")
                gauges = []
            thread.shutdown(wait=False)
            up.add_metric([source], bool(gauges))
            yield from gauges
        yield up


def _runs_and_schedules(workspace: Workspace) -> list[Gauge]:
    return _runs(workspace) + _schedules(workspace)


def _runs(workspace: Workspace) -> list[Gauge]:
    counts = Gauge("svs_runs", "Runs on record", labels=["state"])
    for state, count in count_runs(workspace).items():
        counts.add_metric([state], count)
    progress = Gauge("svs_run_progress", "A running run's share of its steps", labels=["run", "schedule"])
    for run in running_runs(workspace):
        done = sum(step.fraction for step in run.steps.values())
        progress.add_metric([run.id, run.schedule or ""], done / len(STEPS))
    return [counts, progress]


def _schedules(workspace: Workspace) -> list[Gauge]:
    paused = Gauge("svs_schedule_paused", "1 if it is paused", labels=["schedule"])
    failed = Gauge("svs_schedule_failed", "1 if its last run failed", labels=["schedule"])
    due = Gauge("svs_schedule_due_timestamp_seconds", "Its first time without a run", labels=["schedule"])
    for name, schedule in read_schedules(workspace).items():
        paused.add_metric([name], schedule.paused)
        if schedule.paused:
            continue
        failed.add_metric([name], last_verdict(workspace, name) == "failed")
        for time in schedule.next_times(1, datetime.fromisoformat(schedule.served)):
            due.add_metric([name], time.timestamp())
    return [paused, failed, due]


def _champions(workspace: Workspace) -> list[Gauge]:
    if workspace.tracking_uri.startswith("http"):
        check_health(workspace.tracking_uri)  # MLflow's own retries would outlast the scrape
    versions = Gauge("svs_champion_version", "The champion's number", labels=["model"])
    created = Gauge("svs_champion_created_timestamp_seconds", "When it was registered", labels=["model"])
    for name in model_names(workspace):
        version = aliased_version(workspace, name, CHAMPION)
        if version:
            versions.add_metric([name], version)
            created.add_metric([name], registry_entry(workspace, name, version).creation_timestamp / 1000)
    return [versions, created]

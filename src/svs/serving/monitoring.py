"""Server monitoring: Prometheus metrics, and a log with one JSON object per line."""

import json
import logging
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from svs.serving.job_store import State
from svs.serving.service import Service

log = logging.getLogger(__name__)

BUCKETS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300)
POLLED = ("/v2/health/", "/metrics")


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service
        self.registry = registry = CollectorRegistry()
        self._requests = Counter(
            "svs_requests", "Requests", ["route", "status", "version"], registry=registry
        )
        self._seconds = Histogram(
            "svs_request_seconds", "Time to a successful reply", ["route"], registry=registry, buckets=BUCKETS
        )
        self._audio = Counter("svs_audio_seconds", "Audio separated", registry=registry)
        self._jobs = Counter(
            "svs_job_outcomes",
            "Jobs that this server ended or left",
            ["outcome", "version"],
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        watcher = self._service.watcher
        slots = self._service.slots
        served = GaugeMetricFamily("svs_model_version", "The version being served", labels=["model"])
        champion = watcher.current
        if champion:
            served.add_metric([champion.name], champion.version if isinstance(champion.version, int) else 0)
        yield served
        yield GaugeMetricFamily("svs_following", "1 if that is the champion", watcher.problem is None)
        yield GaugeMetricFamily("svs_slots_taken", "Requests at work or waiting", slots.taken)
        yield GaugeMetricFamily(
            "svs_slots", "The most of them", slots.settings.workers + slots.settings.queue
        )
        stored = self._service.jobs.stored
        jobs = GaugeMetricFamily("svs_jobs", "Jobs in the folder, which servers may share", labels=["state"])
        for state in get_args(State):
            jobs.add_metric([state], sum(job.status.state == state for job in stored))
        yield jobs
        yield GaugeMetricFamily(
            "svs_job_bytes", "What they hold or reserve", sum(job.bytes for job in stored)
        )

    def record(self, route: str, status: int, version: str, seconds: float, audio_seconds: float) -> None:
        """`route` is the handler's name, so clients cannot create labels."""
        self._requests.labels(route, status, version).inc()
        self._audio.inc(audio_seconds)
        if status < 400:
            self._seconds.labels(route).observe(seconds)

    def record_job(self, outcome: str, version: str, audio_seconds: float) -> None:
        self._jobs.labels(outcome, version).inc()
        self._audio.inc(audio_seconds)


def log_request(method: str, path: str, status: int, version: str, seconds: float) -> None:
    fields = {"method": method, "path": path[:200], "status": status, "version": version}
    level = logging.DEBUG if path.startswith(POLLED) else logging.INFO
    log.log(level, "request", extra={"fields": fields | {"seconds": round(seconds, 4)}})


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "event": record.getMessage().strip()}
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry | getattr(record, "fields", {}))


def log_as_json() -> None:
    """Send our log, and the libraries' warnings, to standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines())
    logging.captureWarnings(True)
    for name in ("", "svs", "mlflow"):
        logger = logging.getLogger(name)
        logger.handlers = [handler]
        logger.propagate = False

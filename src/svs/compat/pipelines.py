"""The import paths in pipelines that the format 1 release compiled. Nothing in svs uses them.

A compiled pipeline holds its components' source, and a schedule on Kubeflow keeps that. Under a moving tag
such as `svs:latest`, the old components run against this code.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from svs.runs.plan import plan_run as plan
from svs.runs.pod import begin_pod_run as admit
from svs.runs.pod import finish_pod_run as finish
from svs.runs.step_context import StepContext, settings_argument, step_context

__all__ = ["admit", "finish", "plan", "running", "settings_argument"]

IMPORTED_AS = [f"svs.orchestration{module}" for module in ("", ".context", ".definition", ".plan", ".pod")]


@contextmanager
def running(*arguments: Any) -> Iterator[StepContext]:
    with step_context(*arguments) as step:
        vars(step).update(keep=step.set_result, measure=step.log_metrics)
        yield step

"""How a run ends: its record is closed once, and its schedule's webhook is called once."""

import html
from typing import Any

from svs.runs.outcome import Outcome, describe_run
from svs.runs.records import RunRecord, State, end_run, read_run
from svs.schedules import webhook
from svs.schedules.records import read_schedules
from svs.workspace import Workspace


def conclude(workspace: Workspace, run_id: str, state: State, error: str | None = None, **more: Any) -> None:
    if not end_run(workspace, run_id, state, error, **more):
        return
    run = read_run(workspace, run_id)
    schedule = read_schedules(workspace).get(run.schedule) if run.schedule else None
    if schedule and schedule.webhook:
        webhook.post(schedule.webhook, _message(run))


def _message(run: RunRecord) -> dict[str, Any]:
    summary = describe_run(run)
    return {
        # Chat services show `text`, and would take "<...>" in a track's name for a link or a mention.
        "text": html.escape(f"svs, schedule {run.schedule}: {summary}", quote=False),
        "schedule": run.schedule,
        "run_id": run.id,
        "state": run.state,
        "summary": summary,
        "url": run.url,
        "outcome": Outcome.of(run).model_dump(mode="json") if run.is_complete else None,
    }


def failure(run: RunRecord, otherwise: str) -> str:
    """Why a run failed, according to its steps' records."""
    if run.error:  # a pod has found a mistake that no retry can mend
        return run.error
    if failed := next((step for step in run.steps.values() if step.error), None):
        return f"The {failed.name} step failed. {failed.error}"
    if cut := next((step for step in run.steps.values() if step.state == "running"), None):
        return (
            f"The {cut.name} step was killed, perhaps for lack of memory. Run it again to go on from there."
        )
    return f"The pipeline failed: {otherwise}"

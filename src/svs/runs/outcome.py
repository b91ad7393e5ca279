"""How a run ends: its outcome in figures and in words, closing its record, and notifying its webhook."""

import html
import json
from collections.abc import Mapping
from typing import Any

from svs.data.stems import primary_stem
from svs.evaluation import synthetic_note
from svs.registry.gate.decision import Decision, StoredDecision, dashboard_address
from svs.registry.gate.wording import with_summary
from svs.results import OfferedEnsemble, Outcome
from svs.runs.records import STEPS, RunRecord, State, end_run, read_run
from svs.schedules import webhook
from svs.schedules.records import read_schedules
from svs.settings.words import describe_params
from svs.workspace import Workspace

SPLIT_WORDS = {"train": "training", "valid": "validation"}


def decision_of(run: RunRecord) -> Decision:
    """What the gate decided in a run that got that far."""
    result = {key: value for key, value in run.result("promote").items() if key in Decision.model_fields}
    if "summary" in result:
        return Decision.model_validate_json(json.dumps(result))
    return with_summary(StoredDecision.model_validate_json(json.dumps(result)))


def outcome_of(run: RunRecord) -> Outcome:
    """The outcome of a run that succeeded."""
    data, scored, registered = map(run.result, ["prepare", "evaluate", "register"])
    decision = decision_of(run)
    return Outcome(
        run_id=run.id,
        data_version=data["version"],
        synthetic=data["synthetic"],
        best_params=run.result("search").get("best_params", {}),
        name=registered["name"],
        model_version=registered["version"],
        split=scored["split"],
        scores=scored["scores"],
        promoted=decision.promoted,
        reason=decision.reason,
        summary=decision.summary,
        gate_notes=decision.figures.notes if decision.figures else [],
        champion=decision.champion,
        fine_tuning=scored.get("fine_tuning"),
        ensemble=run.result("promote").get("ensemble"),
        report=scored["report"],
        warnings=[text for step in STEPS[:3] for text in run.result(step).get("warnings", [])]
        + scored["notes"],
        seconds=run.seconds,
    )


def describe_run(run: RunRecord) -> str:
    """How a run ended. For one that is complete, the first line is the verdict."""
    if not run.is_complete:
        state_text = {"skipped": "was skipped", "cancelled": "was cancelled", "running": "is running"}
        return (
            f"The run {run.id} {state_text.get(run.state, run.state)}. {run.error or run.note or ''}".strip()
        )
    outcome = outcome_of(run)
    summary = outcome.summary
    score = describe_step("evaluate", run.result("evaluate"))
    lines = [
        summary.headline,
        *summary.advice,
        summary.evidence,
        outcome.ensemble.summary if outcome.ensemble else None,
        f"The run trained {outcome.name} version {outcome.model_version}: {score}.",
        outcome.fine_tuning.summary if outcome.fine_tuning else None,
    ]
    return "\n".join(filter(None, lines))


def describe_score(outcome: Outcome) -> str:
    """The main stem's score, in plain words."""
    stem = primary_stem(list(outcome.scores))
    songs = f"the {'synthetic ' * outcome.synthetic}{SPLIT_WORDS.get(outcome.split, outcome.split)} songs"
    sdr = outcome.scores[stem]["SDR"]
    if sdr is None:
        return f"On {songs}, the {stem} stem has no score, because it is silent."
    return (
        f"On {songs}, the {stem} stem scores {sdr:.2f} dB SDR (signal-to-distortion ratio): "
        f"it has {10 ** (sdr / 10):.1f} times the power of its errors."
    )


def describe_step(name: str, result: Mapping[str, Any] | None) -> str:
    """One line on what a finished step did."""
    if result is None:
        return "not asked for"
    note = synthetic_note(result.get("synthetic", False))
    match name:
        case "prepare":
            counts = ", ".join(f"{count} {split}" for split, count in result["tracks"].items())
            return f"{counts} {'synthetic ' if note else ''}songs, version {result['version'][:12]}"
        case "search":
            count = sum(trial.get("valid_sdr") is not None for trial in result["trials"])
            which = f"best of {count} trials" if count > 1 else "only one trial"
            return f"{which}: {describe_params(result['best_params'])}"
        case "train":
            earlier = ", from an earlier run" if result["reused"] else ""
            start = "" if result.get("start_sdr") is None else f" from {result['start_sdr']:.2f} to"
            sdr = f"validation SDR{start} {result['valid_sdr']:.2f} dB{note}"
            return f"{result['steps']} steps{earlier}, {sdr}"
        case "evaluate":
            stem = primary_stem(list(result["scores"]))
            sdr = result["scores"][stem]["SDR"]
            return f"{result['split']} {stem} SDR {'undefined' if sdr is None else f'{sdr:.2f} dB'}{note}"
        case "register":
            return f"{result['name']} version {result['version']}"
    if result.get("ensemble") and OfferedEnsemble(**result["ensemble"]).promoted:
        return "its ensemble is the champion"
    if result["promoted"]:
        return "champion"
    return "waits for approval" if result["outcome"] == "waiting" else "refused"


def end_run_and_notify(
    workspace: Workspace, run_id: str, state: State, error: str | None = None, **more: Any
) -> None:
    if not end_run(workspace, run_id, state, error, **more):
        return
    run = read_run(workspace, run_id)
    schedule = read_schedules(workspace).get(run.schedule) if run.schedule else None
    address = (schedule and schedule.webhook) or run.webhook or webhook.for_all_runs()
    if address:
        webhook.post(address, _message(run))


def _message(run: RunRecord) -> dict[str, Any]:
    summary = describe_run(run)
    outcome = outcome_of(run) if run.is_complete else None
    listen_path = outcome.summary.listen_path if outcome else None
    sender = f"svs, schedule {run.schedule}" if run.schedule else "svs"
    return {
        # Chat services show `text`, and would take "<...>" in a track's name for a link or a mention.
        "text": html.escape(f"{sender}: {summary}", quote=False),
        "schedule": run.schedule,
        "run_id": run.id,
        "state": run.state,
        "summary": summary,
        "url": run.url,
        "listen_url": dashboard_address() + listen_path if listen_path else None,
        "outcome": outcome.model_dump(mode="json") if outcome else None,
    }


def describe_failure(run: RunRecord, otherwise: str) -> str:
    """Why a run failed, according to its steps' records."""
    if run.error:  # a pod has found a mistake that no retry can mend
        return run.error
    failed = next((step for step in run.steps.values() if step.error), None)
    if failed:
        return f"The {failed.name} step failed. {failed.error}"
    cut = next((step for step in run.steps.values() if step.state == "running"), None)
    if cut:
        return (
            f"The {cut.name} step was killed, perhaps for lack of memory. Run it again to go on from there."
        )
    return f"The pipeline failed: {otherwise}"

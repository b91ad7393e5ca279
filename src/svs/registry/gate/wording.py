"""A decision in plain words: one sentence on what happened, then what to do, then the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from svs.registry import DEFAULT_NAME
from svs.registry.gate.decision import Decision, Kind, Refusal, StoredDecision, Summary
from svs.registry.gate.result import NO_DIFFERENCE_DB, GateResult, past_margin

NOTHING_TO_DO = "There is nothing to do."

_REFUSAL_BY_CHECK: dict[str, Refusal] = {
    "artifact": "broken",
    "champion": "champion broken",
    "stems": "other stems",
    "tracks": "few songs",
    "margin": "stem worse",
    "metric": "metric worse",
    "time": "slow",
    "rolled back": "held back",
}


@dataclass(frozen=True)
class _Opening:
    kind: Kind
    headline: str
    next_step: str
    command: str | None = None  # what follows `svs models`


@dataclass(frozen=True)
class _RefusalWords:
    cause: str  # follows "because" or "although"
    advice: str  # follows "so"
    next_step: str
    command: str | None = None


def summarized(
    stored: StoredDecision,
    note: str | None = None,
    remarks: Sequence[str] = (),
    dropped_candidate: int | None = None,
) -> Decision:
    """The decision with its summary, and with that as its `reason`. `remarks` are further evidence."""
    figures = stored.figures
    sentences = [figures.explanation] if figures else []
    sentences += remarks
    if dropped_candidate:
        sentences.append(_no_longer_waits(dropped_candidate))
    summary = _summary(stored).model_copy(
        update={
            "evidence": " ".join(filter(None, sentences)),
            "statistics": figures.statistics if figures else None,
            "note": (note or "").strip() or None,
            "dropped_candidate": dropped_candidate,
        }
    )
    return _with_reason(stored, summary)


def with_summary(stored: StoredDecision) -> Decision:
    """A decision that was stored without a summary. Its `reason` stays, and is the evidence."""
    return Decision(**dict(stored), summary=_summary(stored).model_copy(update={"evidence": stored.reason}))


def interrupted(decision: Decision) -> Decision:
    """What remains of a decision that never took effect."""
    changes = {"promoted": False, "outcome": "interrupted", "champion": decision.previous}
    stored = decision.model_copy(update=changes)
    evidence = decision.summary.evidence
    if decision.summary.dropped_candidate:
        evidence = evidence.removesuffix(_no_longer_waits(decision.summary.dropped_candidate)).strip()
    kept = {"evidence": evidence, "statistics": decision.summary.statistics, "note": decision.summary.note}
    return _with_reason(stored, _summary(stored).model_copy(update=kept))


def _no_longer_waits(version: int) -> str:
    return f"Version {version} no longer waits for approval."


def _with_reason(stored: StoredDecision, summary: Summary) -> Decision:
    fields = {field: getattr(stored, field) for field in StoredDecision.model_fields}
    decision = Decision(**fields, summary=summary)
    lines = [summary.headline, *summary.advice, summary.evidence, summary.statistics, decision.quoted_note]
    return decision.model_copy(update={"reason": "\n".join(filter(None, lines))})


def _summary(decision: StoredDecision) -> Summary:
    """The parts that follow from the decision's fields alone."""
    opening = _opening(decision)
    needs_name = decision.name != DEFAULT_NAME and opening.kind != "other stems"
    named = f" --name {decision.name}" if needs_name else ""
    worst = decision.figures.worst_track if decision.figures else None
    path = f"/models/{quote(decision.name, safe='')}/{decision.version}/worst-song"
    return Summary(
        kind=opening.kind,
        headline=opening.headline,
        next_step=opening.next_step,
        command=f"svs models {opening.command}{named}" if opening.command else None,
        worst_song=worst.name if worst else None,
        listen_path=path if worst else None,
    )


def _opening(decision: StoredDecision) -> _Opening:
    subject = f"Version {decision.version}"
    if decision.action == "external":
        return _external(decision)
    if decision.outcome == "interrupted":
        return _interrupted(decision)
    if decision.outcome == "unchanged":
        headline = f"{subject} is already in use as the champion, so nothing changed."
        return _Opening("already champion", headline, NOTHING_TO_DO)
    if decision.outcome == "refused" and decision.figures is None:
        return _in_ensemble(decision)
    if decision.outcome == "refused":
        kind, words = _refusal(decision)
        headline = f"{subject} was refused because {words.cause}, so {words.advice}."
        return _Opening(kind, headline, words.next_step, words.command)

    passed = f"does better than version {decision.previous}" if decision.previous else "passed its test"
    if decision.outcome == "waiting":
        headline = f"{subject} {passed}, and waits for you to approve it before it is used."
        return _Opening(
            "waiting", headline, "Listen to it, and then approve it.", f"approve {decision.version}"
        )
    if decision.action == "rollback":
        replaced = f"Version {decision.previous}" if decision.previous else "The last change"
        headline = f"{replaced} was rolled back, so version {decision.version} is in use again."
        return _Opening("rolled back", headline, NOTHING_TO_DO)
    if decision.action == "force":
        return _undoable(decision, "forced", _forced_headline(decision))
    if decision.action == "approve":
        return _undoable(decision, "approved", f"{subject} was approved, and is now in use as the champion.")
    return _undoable(decision, "promoted", f"{subject} {passed}, and is now in use as the champion.")


def _in_ensemble(decision: StoredDecision) -> _Opening:
    headline = (
        f"Version {decision.version} will not be used alone, because it does better blended with an earlier "
        "model, and that blend is now in use or waits for you to approve it."
    )
    return _Opening("in ensemble", headline, "Read the verdict on that ensemble.", "history")


def _undoable(decision: StoredDecision, kind: Kind, headline: str) -> _Opening:
    if decision.previous is None:
        return _Opening(kind, headline, NOTHING_TO_DO)
    next_step = f"Keep it, or go back to version {decision.previous} if it sounds wrong."
    return _Opening(kind, headline, next_step, "rollback")


def _forced_headline(decision: StoredDecision) -> str:
    forced = f"Version {decision.version} was forced into use"
    if decision.figures and decision.figures.passed:
        return f"{forced}, and would have passed its test anyway."
    _, words = _refusal(decision)
    return f"{forced} although {words.cause}, so check it by ear."


def _external(decision: StoredDecision) -> _Opening:
    if decision.champion is None:
        headline = "No model is in use because someone removed the champion outside svs, so restore it."
        return _Opening("external", headline, f"Go back to version {decision.previous}.", "rollback")
    headline = (
        f"Version {decision.champion} was put into use outside svs, without a test, so check it by ear."
    )
    return _undoable(decision, "external", headline)


def _interrupted(decision: StoredDecision) -> _Opening:
    version = decision.version
    commands = {
        "rollback": "rollback",
        "approve": f"approve {version}",
        "force": f"promote {version} --force --reason TEXT",
    }
    headline = f"The change to version {version} was interrupted before it took effect, so try it again."
    command = commands.get(decision.action, f"promote {version}")
    return _Opening("interrupted", headline, "Repeat it.", command)


def _refusal(decision: StoredDecision) -> tuple[Refusal, _RefusalWords]:
    assert decision.figures, "The gate has judged it"
    kind = _refusal_kind(decision.figures, has_champion=decision.previous is not None)
    return kind, _refusal_words(decision, decision.figures)[kind]


def _refusal_kind(figures: GateResult, has_champion: bool) -> Refusal:
    """By the first check that failed."""
    check = next(check for check in figures.checks if not check.passed)
    if check.name != "gain":
        return _REFUSAL_BY_CHECK[check.name]
    gain = figures.gain_db or 0
    needed = figures.thresholds.min_gain_db if has_champion else figures.thresholds.first_gain_db
    if abs(gain) < NO_DIFFERENCE_DB:
        return "no better"
    if gain < 0:
        return "worse"
    return "small gain" if gain < needed else "could be luck"


def _worse_stems(figures: GateResult) -> str:
    return " and the ".join(past_margin(figures.stems, figures.thresholds)).replace("_", " ")


def _failed_metric(figures: GateResult) -> str:
    """The first one. The checks of metrics are in the order of `gate.metric_margins`."""
    checks = [check for check in figures.checks if check.name == "metric"]
    named = zip(figures.thresholds.metric_margins, checks, strict=False)
    return next((name for name, check in named if not check.passed), "")


def _refusal_words(decision: StoredDecision, figures: GateResult) -> dict[Refusal, _RefusalWords]:
    version = decision.version
    champion = f"version {decision.previous}"
    rival = champion if decision.previous else "no separation at all"
    keep = f"keep using {champion}" if decision.previous else "train a better one"
    retrain = "For a better model, train for longer, on more songs or with other settings."
    overrule = "If you prefer it all the same, force it."
    force = f"promote {version} --force --reason TEXT"
    more_songs = "Judge it again on data with more validation songs."
    on_other_data = f"promote {version} --data SOURCE"
    return {
        "worse": _RefusalWords(f"it does worse than {rival}", keep, retrain),
        "no better": _RefusalWords(f"it does no better than {rival}", keep, retrain),
        "small gain": _RefusalWords(f"its lead over {rival} is too small", keep, retrain),
        "could be luck": _RefusalWords(
            f"its lead over {rival} could be luck",
            f"test it on more songs or {keep}",
            more_songs,
            on_other_data,
        ),
        "few songs": _RefusalWords(
            "there are too few songs to test it on",
            "add songs to the folder named valid and try again",
            more_songs,
            on_other_data,
        ),
        "stem worse": _RefusalWords(
            f"it does worse than {rival} on the {_worse_stems(figures)}", keep, overrule, force
        ),
        "metric worse": _RefusalWords(
            f"its {_failed_metric(figures)} score is worse than that of {rival} by more than you allow",
            keep,
            overrule,
            force,
        ),
        "slow": _RefusalWords(
            "it is slower than your time limit allows",
            "raise the limit or train a smaller model",
            "If its speed will do, judge it without the limit.",
            f"promote {version} --set gate.time_budget=null",
        ),
        "other stems": _RefusalWords(
            f"it does not give all the stems that {champion} gives",
            f"{keep} or train one that gives them all",
            "To use it beside the other, register its folder under a name of its own.",
            "register DIR --name OTHER",
        ),
        "broken": _RefusalWords(
            "it is damaged or does not run",
            "add it again from its folder or train a new one",
            "If only its stored files are damaged, register its folder again.",
            "register DIR",
        ),
        "champion broken": _RefusalWords(
            f"{champion}, the model in use, is too damaged to compare it with",
            f"add {champion} again from its folder and retry",
            f"If that folder is gone, roll back, or listen to version {version} and then force it.",
            force,
        ),
        "held back": _RefusalWords(
            "someone rolled it back earlier",
            f"{keep} unless you ask for this one by hand",
            "A run never undoes a rollback, but you can.",
            f"promote {version}",
        ),
    }

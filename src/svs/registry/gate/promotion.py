"""Changing the champion: through the gate, by approval, or back to an earlier one."""

from collections.abc import Sequence

from svs.errors import UserError
from svs.registry import CANDIDATE, CHAMPION
from svs.registry.gate.comparison import Gate
from svs.registry.gate.decisions import Decision, Ledger, deciding
from svs.registry.gate.result import Check, Figures
from svs.registry.gate.smoke_test import open_tested
from svs.registry.versions import aliased_version, check_registered
from svs.workspace import Workspace


def challenge(gate: Gate, actor: str, force: bool, reason: str | None, unattended: bool) -> Decision:
    """Run the gate on its challenger, and apply the result.

    Scoring takes minutes, so it holds no lock. If the champion changed meanwhile, the new one is challenged.
    """
    workspace, name, version = gate.workspace, gate.name, gate.challenger
    while True:
        champion = aliased_version(workspace, name, CHAMPION)
        figures = gate.against(champion) if champion != version else None
        with deciding(workspace, name) as ledger:
            if ledger.champion != champion:
                continue
            if figures is None:
                already = f"Version {version} is already the champion."
                return ledger.decide("promote", "unchanged", version, actor, already)
            if unattended and (rollback_check := _rollback_check(ledger.read(), version)):
                figures = figures.model_copy(update={"checks": [*figures.checks, rollback_check]})
            return _apply_result(ledger, version, figures, actor, force, reason)


def _apply_result(
    ledger: Ledger, version: int, figures: Figures, actor: str, force: bool, note: str | None
) -> Decision:
    why = figures.explanation
    if force and figures.can_serve:
        verdict = "passed" if figures.passed else "refused"
        reason = _join(f"Forced: {note}", f"The gate would have {verdict} it. {why}")
        return ledger.decide("force", "promoted", version, actor, reason, figures)
    if force:
        reason = _join(why, "Not even force promotes a model that cannot be served", note)
        return ledger.decide("force", "refused", version, actor, reason, figures)
    if not figures.passed:
        return ledger.decide("promote", "refused", version, actor, _join(why, note), figures)
    if figures.thresholds.approval:
        reason = _join(why, "It waits for `svs models approve`", note)
        return ledger.decide("promote", "waiting", version, actor, reason, figures)
    return ledger.decide("promote", "promoted", version, actor, _join(why, note), figures)


def _rollback_check(decisions: Sequence[Decision], version: int) -> Check | None:
    """A rerun of the pipeline must not undo a person's rollback."""
    replacements = [d for d in decisions if d.promoted and d.previous == version]
    if not replacements or replacements[-1].action != "rollback":
        return None
    detail = (
        f"{replacements[-1].actor} rolled it back, so only `svs models promote {version}` brings it back."
    )
    return Check(name="rolled back", passed=False, detail=detail)


def approve(
    workspace: Workspace, name: str, version: int | None = None, *, actor: str, reason: str | None = None
) -> Decision:
    """Make the candidate the champion. With `version`, only if that is still the candidate."""
    check_registered(workspace, name)
    with deciding(workspace, name) as ledger:
        candidate = aliased_version(workspace, name, CANDIDATE)
        if candidate is None:
            raise UserError(f"No version of {name} waits for approval. `svs models history` shows why.")
        if version not in (None, candidate):
            raise UserError(f"The candidate is version {candidate}, not {version}. Look at that one first.")
        verdicts = [d for d in ledger.read(figures=True) if d.version == candidate and d.figures]
        passed = [d for d in verdicts if d.outcome == "waiting" and d.champion == ledger.champion]
        if not passed:
            raise UserError(
                f"Version {candidate} has not passed the gate against the present champion. "
                f"Run `svs models promote {candidate}` first."
            )
        open_tested(workspace, name, candidate)
        figures = passed[-1].figures
        why = _join("Approved", reason, figures.explanation if figures else None)
        return ledger.decide("approve", "promoted", candidate, actor, why, figures)


def rollback(workspace: Workspace, name: str, *, actor: str, reason: str | None = None) -> Decision:
    """Return to the champion before this one. One that no longer works is skipped."""
    check_registered(workspace, name)
    with deciding(workspace, name) as ledger:
        skipped = []
        for version in earlier_champions(ledger.read()):
            try:
                open_tested(workspace, name, version)
            except UserError as error:
                skipped.append(f"Version {version} was passed over: {error}")
                continue
            start = f"from version {ledger.champion} " if ledger.champion else ""
            why = _join(f"Rolled back {start}to version {version}", reason, *skipped)
            return ledger.decide("rollback", "promoted", version, actor, why)
    remedy = "`svs models promote VERSION --force --reason TEXT` makes any version the champion"
    raise UserError(_join(f"{name} has no earlier champion to return to", *skipped, remedy))


def earlier_champions(decisions: Sequence[Decision]) -> list[int]:
    """The versions that successive rollbacks would restore. A rollback pops the stack of champions."""
    stack: list[int] = []
    for decision in decisions:
        if not decision.promoted or decision.champion is None:
            continue
        if decision.action == "rollback":
            while stack and stack.pop() != decision.champion:
                pass
        stack.append(decision.champion)
    current = decisions[-1].champion if decisions else None
    return [version for version in reversed(stack) if version != current]


def _join(*sentences: str | None) -> str:
    given = [sentence.strip() for sentence in sentences if sentence and sentence.strip()]
    return " ".join(text if text[-1] in ".!?" else f"{text}." for text in given)

"""Changing the champion: through the gate, by approval, or back to an earlier one."""

from collections.abc import Sequence

from svs.errors import UserError
from svs.registry import CANDIDATE
from svs.registry.gate.comparison import Gate
from svs.registry.gate.decisions import Decision, DecisionLog, locked_decision_log
from svs.registry.gate.result import Check, GateResult
from svs.registry.gate.smoke_test import load_and_smoke_test
from svs.registry.listing import check_registered
from svs.registry.versions import aliased_version
from svs.workspace import Workspace


def run_gate(gate: Gate, actor: str, force: bool, reason: str | None, unattended: bool) -> Decision:
    """Run the gate on its challenger, and apply the result.

    Scoring takes minutes, so it holds no lock. If the champion changed meanwhile, the new one is challenged.
    If another challenge was decided meanwhile, this one is judged again, as the next.
    """
    workspace = gate.workspace
    name = gate.name
    version = gate.challenger
    while True:
        with locked_decision_log(workspace, name) as decision_log:
            champion = decision_log.champion
            challenges = decision_log.challenges()
        figures = gate.against(champion, challenges) if champion != version else None
        with locked_decision_log(workspace, name) as decision_log:
            if (decision_log.champion, decision_log.challenges()) != (champion, challenges):
                continue
            if figures is None:
                return decision_log.decide("promote", "unchanged", version, actor)
            if unattended and (rolled_back := rollback_check(decision_log.read(), version)):
                figures = figures.model_copy(update={"checks": [*figures.checks, rolled_back]})
            return _apply_result(decision_log, version, figures, actor, force, reason)


def _apply_result(
    decision_log: DecisionLog, version: int, figures: GateResult, actor: str, force: bool, note: str | None
) -> Decision:
    if force and figures.can_serve:
        return decision_log.decide("force", "promoted", version, actor, note, figures)
    if force:
        remark = "Not even force promotes a model that cannot be served."
        return decision_log.decide("force", "refused", version, actor, note, figures, [remark])
    if not figures.passed:
        return decision_log.decide("promote", "refused", version, actor, note, figures)
    if figures.thresholds.approval:
        return decision_log.decide("promote", "waiting", version, actor, note, figures)
    return decision_log.decide("promote", "promoted", version, actor, note, figures)


def rollback_check(decisions: Sequence[Decision], version: int) -> Check | None:
    """A rerun of the pipeline must not undo a person's rollback."""
    replacements = [d for d in decisions if d.promoted and d.previous == version]
    if not replacements or replacements[-1].action != "rollback":
        return None
    rolled_back = replacements[-1]
    detail = " ".join(filter(None, [f"It was rolled back by {rolled_back.actor}.", rolled_back.quoted_note]))
    return Check(name="rolled back", passed=False, detail=detail)


def approve(
    workspace: Workspace, name: str, version: int | None = None, *, actor: str, reason: str | None = None
) -> Decision:
    """Make the candidate the champion. With `version`, only if that is still the candidate."""
    check_registered(workspace, name)
    with locked_decision_log(workspace, name) as decision_log:
        candidate = aliased_version(workspace, name, CANDIDATE)
        if candidate is None:
            raise UserError(f"No version of {name} waits for approval. `svs models history` shows why.")
        if version not in (None, candidate):
            raise UserError(f"The candidate is version {candidate}, not {version}. Look at that one first.")
        decisions = decision_log.read(figures=True)
        verdicts = [d for d in decisions if d.version == candidate and d.outcome != "interrupted"]
        last = verdicts[-1] if verdicts else None
        if last is None or last.outcome != "waiting" or last.champion != decision_log.champion:
            raise UserError(
                f"Version {candidate} has not passed the gate against the present champion, or has been "
                f"refused since. Run `svs models promote {candidate}` first."
            )
        load_and_smoke_test(workspace, name, candidate)
        return decision_log.decide("approve", "promoted", candidate, actor, reason, last.figures)


def rollback(workspace: Workspace, name: str, *, actor: str, reason: str | None = None) -> Decision:
    """Return to the champion before this one. One that no longer works is skipped."""
    check_registered(workspace, name)
    with locked_decision_log(workspace, name) as decision_log:
        skipped = []
        for version in earlier_champions(decision_log.read()):
            try:
                load_and_smoke_test(workspace, name, version)
            except UserError as error:
                skipped.append(f"Version {version} was passed over: {error}")
                continue
            return decision_log.decide("rollback", "promoted", version, actor, reason, remarks=skipped)
    remedy = "`svs models promote VERSION --force --reason TEXT` makes any version the champion."
    raise UserError(" ".join([f"{name} has no earlier champion to return to.", *skipped, remedy]))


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

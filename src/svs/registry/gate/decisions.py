"""The record of every decision, kept consistent with the aliases.

The row and the alias live in two systems. So a row is written as pending, the alias is moved, and the row is
confirmed. A process that finds a pending row checks the alias, and records what happened.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from svs.registry import CANDIDATE, CHAMPION
from svs.registry.gate.decision import Action, Decision, Outcome, StoredDecision
from svs.registry.gate.decision_rows import DECISIONS, from_row, read_decisions, read_rows, to_columns
from svs.registry.gate.result import GateResult
from svs.registry.gate.wording import interrupted, summarized
from svs.registry.versions import aliased_version
from svs.storage.database import now, transaction
from svs.storage.locks import confirm_leases, fenced_transaction, lock
from svs.storage.sqlite_files import can_write
from svs.tracking.mlflow_runs import client
from svs.workspace import Workspace

_ALIAS_SET_BY: dict[Outcome, str] = {"promoted": CHAMPION, "waiting": CANDIDATE}


def history(workspace: Workspace, name: str, figures: bool = True) -> list[Decision]:
    """Every decision on the model `name`, the oldest first."""
    if not can_write(workspace.database_url):  # so it can be neither locked nor reconciled
        return DecisionLog(workspace, name, aliased_version(workspace, name, CHAMPION)).read(figures)
    with locked_decision_log(workspace, name) as decision_log:
        return decision_log.read(figures)


@contextmanager
def locked_decision_log(workspace: Workspace, name: str) -> Iterator["DecisionLog"]:
    """The lock for recording decisions on `name`. Hold it briefly: a rollback may be waiting."""
    with lock(workspace, f"the champion of {name}"):
        decision_log = DecisionLog(workspace, name, aliased_version(workspace, name, CHAMPION))
        decision_log.reconcile()
        yield decision_log


@dataclass
class DecisionLog:
    workspace: Workspace
    name: str
    champion: int | None

    def read(self, figures: bool = False) -> list[Decision]:
        return read_decisions(self.workspace, self.name, figures)

    def challenges(self) -> dict[str, bool]:
        """Whether each distinct test against the champion spent budget, by its key, the oldest first.

        Those from an earlier time as champion are among them.
        """
        from svs.registry.gate.significance import spends_budget  # reading a history needs no SciPy

        spent: dict[str, bool] = {}
        for row in read_rows(self.workspace, self.name, figures=True):
            decision = StoredDecision.model_validate_json(row.decision)
            if decision.previous != self.champion or row.figures is None:
                continue
            figures = GateResult.model_validate_json(row.figures)
            if figures.p_value is None:
                continue
            key = figures.challenge_key or f"{decision.version} {figures.data_version}"
            # A release without summaries tested at a level that did not pay for discarding a try.
            spends = row.summary is None or spends_budget(figures.p_value)
            spent[key] = spent.get(key, False) or spends
        return spent

    def decide(
        self,
        action: Action,
        outcome: Outcome,
        version: int,
        actor: str,
        note: str | None = None,
        figures: GateResult | None = None,
        remarks: Sequence[str] = (),
    ) -> Decision:
        """Record a decision and apply it. One that changes nothing, as `unchanged`, leaves no row.

        `note` is a person's reason, and `remarks` are our own sentences beside the figures.
        """
        promoted = outcome in ("promoted", "unchanged")
        stored = StoredDecision(
            promoted=promoted,
            reason="",
            champion=version if promoted else self.champion,
            previous=self.champion,
            name=self.name,
            version=version,
            action=action,
            outcome=outcome,
            actor=actor,
            time=now(),
            figures=figures,
        )
        if outcome == "unchanged":
            return summarized(stored)
        decision = summarized(stored, note, remarks, self._dropped_candidate(stored))
        row = self._insert(decision, pending=True)
        if outcome in _ALIAS_SET_BY:
            confirm_leases()
            client(self.workspace).set_registered_model_alias(self.name, _ALIAS_SET_BY[outcome], str(version))
        self._confirm(row, decision)
        self.champion = decision.champion
        return decision

    def reconcile(self) -> None:
        """Make the record agree with the aliases, after a crash or a change made in MLflow itself."""
        query = DECISIONS.select().where(DECISIONS.c.name == self.name).order_by(DECISIONS.c.id.desc())
        with transaction(self.workspace) as db:
            row = db.execute(query.limit(1)).first()
        last = from_row(row, figures=row.pending) if row else None
        if row and last and row.pending:
            alias = _ALIAS_SET_BY.get(last.outcome)
            if alias and aliased_version(self.workspace, self.name, alias) != last.version:
                last = interrupted(last)
                self._update(row.id, **to_columns(last))
            self._confirm(row.id, last)
        recorded = last.champion if last else None
        if recorded != self.champion:
            stored = _external(self.name, recorded, self.champion)
            remark = "That happened at some time before this record."
            self._insert(summarized(stored, None, [remark], self._dropped_candidate(stored)), pending=False)
            self._remove_candidate()

    def _dropped_candidate(self, decision: StoredDecision) -> int | None:
        """A candidate's wait ends when it is refused, another one waits, or the champion changes."""
        candidate = aliased_version(self.workspace, self.name, CANDIDATE)
        is_refused = decision.outcome == "refused"
        if candidate == decision.version:
            return candidate if is_refused else None
        return None if is_refused else candidate

    def _insert(self, decision: Decision, pending: bool) -> int:
        figures = decision.figures.model_dump_json() if decision.figures else None
        insert = DECISIONS.insert().values(
            name=self.name, pending=pending, figures=figures, **to_columns(decision)
        )
        with fenced_transaction(self.workspace) as db:
            return db.execute(insert.returning(DECISIONS.c.id)).scalar_one()

    def _confirm(self, row: int, decision: Decision) -> None:
        refused_candidate = decision.outcome == "refused" and decision.summary.dropped_candidate
        if decision.promoted or refused_candidate:
            self._remove_candidate()
        self._update(row, pending=False)

    def _update(self, row: int, **values: object) -> None:
        with fenced_transaction(self.workspace) as db:
            db.execute(DECISIONS.update().where(DECISIONS.c.id == row).values(**values))

    def _remove_candidate(self) -> None:
        if aliased_version(self.workspace, self.name, CANDIDATE):
            confirm_leases()
            client(self.workspace).delete_registered_model_alias(self.name, CANDIDATE)


def _external(name: str, recorded: int | None, champion: int | None) -> StoredDecision:
    return StoredDecision(
        promoted=champion is not None,
        reason="",
        champion=champion,
        previous=recorded,
        name=name,
        version=champion,
        action="external",
        outcome="promoted" if champion else "unchanged",
        actor="unknown",
        time=now(),
    )

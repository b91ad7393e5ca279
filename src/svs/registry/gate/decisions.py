"""The record of every decision, kept consistent with the aliases.

The row and the alias live in two systems. So a row is written as pending, the alias is moved, and the row is
confirmed. A process that finds a pending row checks the alias, and records what happened.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import sqlalchemy as sa

from svs.registry import CANDIDATE, CHAMPION
from svs.registry.gate.decision import Action, Decision, Outcome
from svs.registry.gate.result import GateResult
from svs.registry.versions import aliased_version
from svs.storage.database import metadata, now, transaction
from svs.storage.locks import confirm_leases, fenced_transaction, lock
from svs.tracking.mlflow_runs import client
from svs.workspace import Workspace

_decisions = sa.Table(
    "decisions",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("pending", sa.Boolean, nullable=False),
    sa.Column("decision", sa.Text, nullable=False),
    sa.Column("figures", sa.Text),  # separate: it grows with the tracks, and most readers skip it
)


def history(workspace: Workspace, name: str, figures: bool = True) -> list[Decision]:
    """Every decision on the model `name`, the oldest first."""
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
        columns = _decisions.c.decision, _decisions.c.figures if figures else sa.null()
        query = sa.select(*columns).where(_decisions.c.name == self.name).order_by(_decisions.c.id)
        with transaction(self.workspace) as db:
            return [_parsed(*row) for row in db.execute(query)]

    def challenges(self) -> list[str]:
        """A key for each distinct test against the champion, in order, from any time that it was champion."""
        columns = _decisions.c.decision, _decisions.c.figures
        query = sa.select(*columns).where(_decisions.c.name == self.name).order_by(_decisions.c.id)
        with transaction(self.workspace) as db:
            rows = db.execute(query).all()
        against = (_parsed(*row) for row in rows if _parsed(row.decision, None).previous == self.champion)
        keys = (
            d.figures.challenge_key or f"{d.version} {d.figures.data_version}"  # earlier releases had no key
            for d in against
            if d.figures and d.figures.p_value is not None
        )
        return list(dict.fromkeys(keys))

    def decide(
        self,
        action: Action,
        outcome: Outcome,
        version: int,
        actor: str,
        reason: str,
        figures: GateResult | None = None,
    ) -> Decision:
        """Record a decision and apply it. One that changes nothing, as `unchanged`, leaves no row."""
        promoted = outcome in ("promoted", "unchanged")
        decision = Decision(
            promoted=promoted,
            reason=reason,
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
        if outcome == "refused":
            self._insert(decision, pending=False)
        elif outcome != "unchanged":
            row = self._insert(decision, pending=True)
            alias = CHAMPION if promoted else CANDIDATE
            confirm_leases()
            client(self.workspace).set_registered_model_alias(self.name, alias, str(version))
            self._confirm(row, decision)
        self.champion = decision.champion
        return decision

    def reconcile(self) -> None:
        """Make the record agree with the aliases, after a crash or a change made in MLflow itself."""
        query = _decisions.select().where(_decisions.c.name == self.name).order_by(_decisions.c.id.desc())
        with transaction(self.workspace) as db:
            row = db.execute(query.limit(1)).first()
        last = _parsed(row.decision, None) if row else None
        if row and last and row.pending:
            alias = CHAMPION if last.promoted else CANDIDATE
            if aliased_version(self.workspace, self.name, alias) != last.version:
                last = _interrupted(last)
            self._confirm(row.id, last)
        recorded = last.champion if last else None
        if recorded != self.champion:
            self._insert(_external(self.name, recorded, self.champion), pending=False)

    def _insert(self, decision: Decision, pending: bool) -> int:
        figures = decision.figures.model_dump_json() if decision.figures else None
        insert = _decisions.insert().values(
            name=self.name, pending=pending, decision=_summary(decision), figures=figures
        )
        with fenced_transaction(self.workspace) as db:
            return db.execute(insert.returning(_decisions.c.id)).scalar_one()

    def _confirm(self, row: int, decision: Decision) -> None:
        # Any candidate was compared with the previous champion, so its alias is removed.
        if decision.promoted and aliased_version(self.workspace, self.name, CANDIDATE):
            confirm_leases()
            client(self.workspace).delete_registered_model_alias(self.name, CANDIDATE)
        update = _decisions.update().where(_decisions.c.id == row)
        with fenced_transaction(self.workspace) as db:
            db.execute(update.values(pending=False, decision=_summary(decision)))


def _summary(decision: Decision) -> str:
    return decision.model_dump_json(exclude={"figures"})


def _parsed(summary: str, figures: str | None) -> Decision:
    decision = Decision.model_validate_json(summary)
    return (
        decision.model_copy(update={"figures": GateResult.model_validate_json(figures)})
        if figures
        else decision
    )


def _interrupted(decision: Decision) -> Decision:
    reason = f"Interrupted before it took effect. It was to be: {decision.reason}"
    changes = {"promoted": False, "outcome": "interrupted", "champion": decision.previous, "reason": reason}
    return decision.model_copy(update=changes)


def _external(name: str, recorded: int | None, champion: int | None) -> Decision:
    change = f"set to version {champion}" if champion else "removed"
    return Decision(
        promoted=champion is not None,
        reason=f"The alias {CHAMPION} was {change} outside svs, some time before this record.",
        champion=champion,
        previous=recorded,
        name=name,
        version=champion,
        action="external",
        outcome="promoted" if champion else "unchanged",
        actor="unknown",
        time=now(),
    )

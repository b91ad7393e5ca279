"""Decisions as rows of the database. Reading them needs neither a lock nor MLflow."""

from collections.abc import Sequence

import sqlalchemy as sa

from svs.registry.gate.decision import Decision, StoredDecision, Summary
from svs.registry.gate.result import GateResult
from svs.registry.gate.wording import with_summary
from svs.storage.database import metadata, transaction
from svs.workspace import Workspace

DECISIONS = sa.Table(
    "decisions",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("pending", sa.Boolean, nullable=False),
    sa.Column("decision", sa.Text, nullable=False),
    sa.Column("figures", sa.Text),  # separate: it grows with the tracks, and most readers skip it
    sa.Column("summary", sa.Text),  # null in the rows of releases that had none
)


def read_decisions(workspace: Workspace, name: str, figures: bool) -> list[Decision]:
    """Those on the model `name`, the oldest first."""
    return [from_row(row, figures) for row in read_rows(workspace, name, figures)]


def read_rows(workspace: Workspace, name: str, figures: bool) -> Sequence[sa.Row]:
    """A row without a summary always has its figures, from which one is made."""
    columns = DECISIONS.c
    wanted = columns.figures if figures else sa.case((columns.summary.is_(None), columns.figures))
    query = sa.select(columns.decision, columns.summary, wanted.label("figures"))
    with transaction(workspace) as db:
        return db.execute(query.where(columns.name == name).order_by(columns.id)).all()


def from_row(row: sa.Row, figures: bool) -> Decision:
    stored = StoredDecision.model_validate_json(row.decision)
    if row.figures and (figures or row.summary is None):
        stored = stored.model_copy(update={"figures": GateResult.model_validate_json(row.figures)})
    if row.summary is None:
        return with_summary(stored)
    return Decision(**dict(stored), summary=Summary.model_validate_json(row.summary))


def to_columns(decision: Decision) -> dict[str, str]:
    return {
        "decision": decision.model_dump_json(exclude={"figures", "summary"}),
        "summary": decision.summary.model_dump_json(),
    }

"""The latest scores of every model that was scored here, kept by its digest, registered or not."""

from collections import defaultdict
from collections.abc import Collection
from typing import Literal

import sqlalchemy as sa
from pydantic import ConfigDict

from svs.evaluation import StemScores
from svs.evaluation.results import Evaluation
from svs.settings import StrictModel
from svs.storage.database import metadata, now, transaction
from svs.workspace import Workspace

Command = Literal["evaluate", "compare"]

_measured = sa.Table(
    "measured_scores",
    metadata,
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("data_version", sa.Text, nullable=False),
    sa.Column("split", sa.Text, nullable=False),
    sa.Column("record", sa.Text, nullable=False),
)


class Measurement(StrictModel):
    model_config = ConfigDict(extra="ignore")

    command: Command
    time: str
    data_version: str
    split: str
    tracks: int
    synthetic: bool
    scores: StemScores


def record_scores(workspace: Workspace, evaluation: Evaluation, command: Command) -> None:
    """They replace the model's earlier scores on that split. A folder of estimates has no model."""
    if evaluation.model_digest is None:
        return
    key = {
        "model": evaluation.model_digest,
        "data_version": evaluation.data_version,
        "split": evaluation.split,
    }
    fields = evaluation.model_dump(include=set(Measurement.model_fields))
    record = Measurement(command=command, time=now(), **fields).model_dump_json()
    with transaction(workspace) as db:
        db.execute(_measured.delete().filter_by(**key))
        db.execute(_measured.insert().values(record=record, **key))


def measurements(workspace: Workspace, digests: Collection[str]) -> dict[str, list[Measurement]]:
    """Those of each of the models, the oldest first."""
    with transaction(workspace) as db:
        rows = db.execute(_measured.select().where(_measured.c.model.in_(digests))).all()
    found = defaultdict(list)
    for row in rows:
        found[row.model].append(Measurement.model_validate_json(row.record))
    return {digest: sorted(found[digest], key=lambda each: each.time) for digest in digests}

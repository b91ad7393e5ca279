"""What svs keeps in the user attributes of Optuna's studies and trials. The field names are a stored format.

An instance is read from all of the attributes, and writes only the fields that it was given. It writes them
one at a time, in the order of the class, so a field that marks the others as complete comes after them.
"""

from typing import Any, Literal, NamedTuple, Self

import optuna
from optuna.trial import FrozenTrial
from pydantic import BaseModel, ConfigDict


class _Attributes(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")  # a later release may add some

    @classmethod
    def of(cls, owner: optuna.Study | optuna.Trial | FrozenTrial) -> Self:
        return cls.model_validate(owner.user_attrs)

    def stored(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)

    def write(self, owner: optuna.Study | optuna.Trial) -> None:
        for name, value in self.stored().items():
            owner.set_user_attr(name, value)


class RungScore(BaseModel):
    rung: int  # 0 is the full training, 1 its first half
    step: int
    sdr: float
    real_time_factor: float = 0.0


class TrialAttributes(_Attributes):
    point: dict[str, Any] = {}  # its place in the space, in Optuna's form
    params: dict[str, Any] = {}  # the same, by setting
    run_id: str | None = None  # in MLflow
    valid_sdr: float | None = None
    real_time_factor: float | None = None
    seconds: float | None = None  # of training
    reason: str | None = None  # why it was pruned or failed
    attempt: int = 1
    continues: int | None = None  # the ended trial that this one takes up again
    checkpoint: str | None = None  # its key
    scores: list[float] = []  # of each validation, in a fixed search with two objectives

    # Of a timed search.
    full_seconds: float | None = None  # that the full training would take
    overhead: float | None = None  # the seconds of a rung beside its steps
    curve: list[RungScore] = []

    # Of the queue.
    deaths: int = 0  # of its workers
    resume_to: int | None = None  # the rung that the last of those was taking it to
    rung: int | None = None  # that a worker is taking it to


class Rank(NamedTuple):
    number: int  # of the trial
    chance: float  # of ending best
    on_front: bool


class StudyAttributes(_Attributes):
    data_version: str | None = None
    code: str | None = None  # the identity of the code that began it
    sdr_over_songs: Literal["median", "mean"] = "median"  # a study keeps the kind of score that it began with
    key: str | None = None  # of its data and settings
    impossible: list[dict[str, Any]] | None = None  # cells of its grid; None until they are checked

    # Of a timed search.
    seconds: float | None = None  # that it has spent
    seconds_to_fill: float | None = None  # that the untried cells of its grid would take
    standings: list[Rank] = []  # the winner first. They are the study's, since an ended trial cannot change.
    concluded: dict[str, Any] | None = None  # the limits within which it chose its winner

    @property
    def is_timed(self) -> bool:
        return self.seconds is not None

    def is_continued_by(self, code: str) -> bool:
        return f"continued by {code}" in (self.model_extra or {})

    @classmethod
    def continued_by(cls, code: str) -> Self:
        """An attribute for each version of the code, so that two which mark a study at once both do."""
        return cls.model_validate({f"continued by {code}": True})

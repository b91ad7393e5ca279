"""One decision on a registered model's champion."""

from typing import Literal

from svs.registry.gate.result import GateResult
from svs.settings import StrictModel

Action = Literal["promote", "force", "approve", "rollback", "external"]
Outcome = Literal["promoted", "refused", "waiting", "unchanged", "interrupted"]


class Decision(StrictModel):
    promoted: bool  # `version` is the champion after it
    reason: str
    champion: int | None  # after the decision
    previous: int | None  # the champion before it
    name: str
    version: int | None  # the one decided on; None if the alias was removed outside svs
    action: Action
    outcome: Outcome
    actor: str
    time: str
    figures: GateResult | None = None

"""One decision on a registered model's champion."""

import os
from typing import Literal

from svs.registry.gate.result import GateResult
from svs.settings import StrictModel

DASHBOARD_VARIABLE = "SVS_DASHBOARD_URL"
LOCAL_DASHBOARD = "http://127.0.0.1:8050"

Action = Literal["promote", "force", "approve", "rollback", "external"]
Outcome = Literal["promoted", "refused", "waiting", "unchanged", "interrupted"]
Refusal = Literal[
    "worse",
    "no better",
    "small gain",
    "could be luck",
    "few songs",
    "stem worse",
    "metric worse",
    "slow",
    "other stems",
    "broken",
    "champion broken",
    "held back",
]
Kind = Literal[
    "promoted",
    "waiting",
    "approved",
    "forced",
    "rolled back",
    "already champion",
    "external",
    "interrupted",
    "in ensemble",
    Refusal,
]


class Summary(StrictModel):
    """A decision in words, in the order in which they are shown."""

    kind: Kind
    headline: str  # one plain sentence
    next_step: str  # it names no command, so that a page can put a button beside it
    command: str | None = None  # which does `next_step`
    worst_song: str | None = None  # the one with the lowest gain
    listen_path: str | None = None  # where the dashboard plays that song
    evidence: str = ""
    statistics: str | None = None
    note: str | None = None  # the reason that a person gave
    dropped_candidate: int | None = None  # the version whose wait for approval this decision ended

    @property
    def advice(self) -> list[str]:
        """The lines that follow the headline in plain text: what to do, and where to listen."""
        lines = [f"{self.next_step.removesuffix('.')}: `{self.command}`" if self.command else self.next_step]
        if self.listen_path:
            start = "" if os.environ.get(DASHBOARD_VARIABLE) else ", while `svs dashboard` runs"
            link = dashboard_address() + self.listen_path
            lines.append(f'Hear its worst song, "{self.worst_song}"{start}: {link}')
        return lines


class StoredDecision(StrictModel):
    """What every release reads of a decision. Older code refuses a further field."""

    promoted: bool  # `version` is the champion after it
    reason: str  # the whole summary as one text
    champion: int | None  # after the decision
    previous: int | None  # the champion before it
    name: str
    version: int | None  # the one decided on; None if the alias was removed outside svs
    action: Action
    outcome: Outcome
    actor: str
    time: str
    figures: GateResult | None = None


class Decision(StoredDecision):
    summary: Summary

    @property
    def quoted_note(self) -> str | None:
        """The person's reason on one line, marked as theirs."""
        if self.summary.note is None:
            return None
        return f'Reason given by {self.actor}: "{" ".join(self.summary.note.split())}"'

    def concerns(self, version: int) -> bool:
        """Whether it decided on that version, replaced it as the champion, or ended its wait."""
        replaced = self.previous == version and self.champion != version
        return replaced or version in (self.version, self.summary.dropped_candidate)


def dashboard_address() -> str:
    return os.environ.get(DASHBOARD_VARIABLE, "").rstrip("/") or LOCAL_DASHBOARD

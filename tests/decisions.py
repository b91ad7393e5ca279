"""Decisions from given gains, with no model and no registry."""

from svs.registry.gate.decision import StoredDecision
from svs.registry.gate.result import TrackPair
from svs.registry.gate.rules import apply_rules
from svs.registry.gate.wording import summarized
from svs.settings.schema import GateSettings


def judged(gains, champion=1, **gate):
    tracks = [
        TrackPair(name=f"song {index}", challenger={"vocals": 5.0 + gain}, baseline={"vocals": 5.0})
        for index, gain in enumerate(gains)
    ]
    return apply_rules(GateSettings(**gate), tracks, "vocals", champion, 0.1)


def decided(action, outcome, figures=None, previous=1, name="svs", note=None):
    """A decision on version 2."""
    promoted = outcome in ("promoted", "unchanged")
    stored = StoredDecision(
        promoted=promoted,
        reason="",
        champion=2 if promoted else previous,
        previous=previous,
        name=name,
        version=2,
        action=action,
        outcome=outcome,
        actor="ana",
        time="2027-01-01T00:00:00.000+00:00",
        figures=figures,
    )
    return summarized(stored, note)

"""Scoring a model, or stems separated elsewhere, on a corpus."""

from typing import TypeAlias

StemScores: TypeAlias = dict[str, dict[str, float | None]]  # {stem: {metric: score}}, None where undefined


def synthetic_note(synthetic: bool) -> str:
    """A suffix for a score, so that one on synthetic songs is never mistaken for a real one."""
    return " on synthetic data" if synthetic else ""

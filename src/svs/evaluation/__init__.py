"""Scoring a model, or stems separated elsewhere, on a corpus."""


def synthetic_note(synthetic: bool) -> str:
    """A suffix for a score, so that one on synthetic songs is never mistaken for a real one."""
    return " on synthetic data" if synthetic else ""

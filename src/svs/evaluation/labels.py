"""The words that go with a score."""


def synthetic_note(synthetic: bool) -> str:
    """What follows a score, so that one on synthetic songs is never taken for a real one."""
    return " on synthetic data" if synthetic else ""

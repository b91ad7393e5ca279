"""The metrics, as pure functions of arrays."""

"""Model versions in MLflow, the gate, and the history of the champion."""

DEFAULT_NAME = "svs"
SYNTHETIC_NAME = "svs-synthetic"

CHAMPION = "champion"  # the alias that is served
CANDIDATE = "candidate"  # the alias that passed the gate and waits for approval

"""Building ensembles and chains from other models."""

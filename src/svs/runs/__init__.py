"""A pipeline run's record, and what a component does around its step."""

"""Scoring separated stems, and the report."""

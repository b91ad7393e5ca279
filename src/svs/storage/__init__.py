"""Atomic file writes, and records and locks in a database."""

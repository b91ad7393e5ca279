"""The promotion gate: its rules, its significance test, and the log of its decisions."""

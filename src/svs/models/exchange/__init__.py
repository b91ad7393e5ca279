"""Importing and exporting other tools' checkpoints."""

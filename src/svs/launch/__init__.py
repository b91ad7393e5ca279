"""Compiling `pipeline.py`, and starting, watching and cancelling its runs, by hand or on a schedule."""

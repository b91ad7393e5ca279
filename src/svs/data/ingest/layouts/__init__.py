"""The ways in which stems are arranged in files, one module for each. `detect.py` tries them in turn."""

"""Data versions: their DVC store, their index, their splits and their copy in the bucket."""

"""Other tools' checkpoints, in and out."""

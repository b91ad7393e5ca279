"""Running a model on whole songs."""

"""MLflow runs, and the version of the code that made them."""

"""Starting, watching and cancelling runs of the pipeline."""

"""One module a section of the dashboard. Each action calls what the command line calls."""

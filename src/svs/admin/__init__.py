"""Setting up a project, checking its services, and freeing space."""

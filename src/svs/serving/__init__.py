"""The HTTP server, which follows the registry's champion or serves one model."""

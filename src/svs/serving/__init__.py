"""The HTTP server, which follows the registry's champion."""

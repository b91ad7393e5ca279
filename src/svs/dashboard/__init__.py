"""The web pages from which to start searches, watch them, listen, and promote."""

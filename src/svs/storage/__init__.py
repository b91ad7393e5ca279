"""Files that appear whole or not at all, and records and locks in a database."""

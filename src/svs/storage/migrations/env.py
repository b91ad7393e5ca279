"""Alembic's entry point. `database.migrate` gives it a connection whose transaction holds the lock."""

from alembic import context

from svs.storage.database import REVISION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=REVISION_TABLE)
context.run_migrations()

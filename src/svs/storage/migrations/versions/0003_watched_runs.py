"""Give a run its own webhook and what it waits for, and list the recurring runs to delete."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("runs", sa.Column("webhook", sa.Text))
    op.add_column("runs", sa.Column("waiting", sa.JSON))
    op.create_table(
        "retired_recurring_runs",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("namespace", sa.Text),
        sa.Column("schedule", sa.Text, nullable=False),
    )

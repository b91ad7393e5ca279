"""Keep the scores of every model that was scored, and the groups of every song."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "measured_scores",
        sa.Column("model", sa.Text, nullable=False),
        sa.Column("data_version", sa.Text, nullable=False),
        sa.Column("split", sa.Text, nullable=False),
        sa.Column("record", sa.Text, nullable=False),
    )
    op.create_table(
        "song_groups",
        sa.Column("version", sa.Text, primary_key=True),
        sa.Column("by_song", sa.JSON, nullable=False),
    )

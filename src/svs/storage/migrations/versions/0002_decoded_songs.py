"""Remember what each song of a `gs://` source decoded to."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "decoded_songs",
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("recording", sa.Text, nullable=False),
        sa.Column("file", sa.Text, nullable=False),
        sa.Column("md5", sa.Text, nullable=False),
    )

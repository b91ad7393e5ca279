"""Keep each decision's words in parts, beside the record that older code reads."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("decisions", sa.Column("summary", sa.Text))

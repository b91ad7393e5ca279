"""The tables of format 1. That release made each table on first use, so any of them may exist already."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _key(name: str, kind: type = sa.Text) -> sa.Column:
    return sa.Column(name, kind, primary_key=True)


def _required(*names: str, kind: type = sa.Text) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _optional(*names: str, kind: type = sa.Text) -> list[sa.Column]:
    return [sa.Column(name, kind) for name in names]


def upgrade() -> None:
    tables = {
        "formats": [_key("version", sa.Integer)],
        "locks": [_key("name"), *_required("token", "process"), *_required("expires", kind=sa.Double)],
        "source_files": [_key("address"), *_required("state", "sha256")],
        "source_listings": _required("listing", "version"),
        "carved_songs": [_key("sound"), *_required("split")],
        "data_versions": [_key("version"), *_required("manifest", "record")],
        "decisions": [
            _key("id", sa.Integer),
            *_required("name", "decision"),
            *_required("pending", kind=sa.Boolean),
            *_optional("figures"),
        ],
        "runs": [
            _key("id"),
            *_required("actor", "folder", "state", "started", "backend"),
            *_required("settings", kind=sa.JSON),
            *_optional("ended", "process", "url", "schedule", "inputs", "note", "error"),
        ],
        "run_steps": [
            _key("run"),
            _key("name"),
            *_required("state", "started", "detail"),
            *_required("fraction", kind=sa.Double),
            *_required("user_fault", kind=sa.Boolean),
            *_optional("ended", "inputs", "error"),
            *_optional("result", kind=sa.JSON),
        ],
        "run_log": [_key("run"), _key("time"), _key("step"), _key("number", sa.Integer), *_required("text")],
        "schedules": [
            _key("name"),
            *_required("cron", "timezone", "folder", "backend", "served"),
            *_required("settings", kind=sa.JSON),
            *_required("fine_tune", "paused", kind=sa.Boolean),
            *_optional("webhook", "namespace", "recurring_run", "last_run"),
        ],
    }
    for name, columns in tables.items():
        op.create_table(name, *columns, if_not_exists=True)
    op.execute("INSERT INTO formats (version) VALUES (1) ON CONFLICT DO NOTHING")

from unittest import mock

import pytest
import sqlalchemy as sa
from mlflow import MlflowClient

from svs.tracking import mlflow_runs


def test_a_process_that_is_stopped_while_mlflow_creates_its_tables_does_no_harm(workspace):
    def stop_within_a_migration(connection, cursor, statement, *_):
        if "CREATE TABLE _alembic_tmp" in statement:
            raise KeyboardInterrupt

    sa.event.listen(sa.Engine, "after_cursor_execute", stop_within_a_migration)
    try:
        # The tests' own client copies a finished file.
        with mock.patch.object(mlflow_runs, "MlflowClient", MlflowClient), pytest.raises(KeyboardInterrupt):
            mlflow_runs.client(workspace)
    finally:
        sa.event.remove(sa.Engine, "after_cursor_execute", stop_within_a_migration)
    assert not (workspace.root / "mlflow.db").exists()
    run = mlflow_runs.MlflowRun.open(workspace, "train", "key")
    assert mlflow_runs.client(workspace).get_run(run.id).data.tags["svs.key"] == "key"

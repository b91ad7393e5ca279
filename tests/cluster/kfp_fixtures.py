"""Fixtures for the tests of runs and schedules on KFP."""

import pytest

from svs.launch import kubeflow
from tests.cluster.kfp_api import kfp_api


@pytest.fixture
def kfp(monkeypatch):
    monkeypatch.setattr(kubeflow, "ASK_SECONDS", 0)
    monkeypatch.setattr(kubeflow, "_quiet_until", {})
    with kfp_api() as server:
        monkeypatch.setenv("SVS_KFP_HOST", server.environment["SVS_KFP_HOST"])
        yield server


@pytest.fixture
def in_pod(monkeypatch, workspace):
    """Give this process the environment of a run's pod."""

    def enter(run_id):
        shared = {
            "SVS_DATABASE_URL": workspace.database_url,
            "SVS_STUDY_URL": workspace.study_url,
            "MLFLOW_TRACKING_URI": workspace.tracking_uri,
            "SVS_BUCKET": "gs://never-opened",
        }
        for name, value in (shared | {"SVS_BACKEND": "kfp", "SVS_RUN_ID": run_id}).items():
            monkeypatch.setenv(name, value)

    return enter

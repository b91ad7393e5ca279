"""The registry as a cluster has it: an MLflow server that keeps the artifacts itself."""

import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
import requests
from mlflow.exceptions import MlflowException

from svs.registry.gate.decisions import history
from svs.registry.gate.promotion import approve, rollback
from svs.registry.listing import list_versions
from svs.registry.versions import read_version_document, registry_entry


def stop(server):
    with suppress(psutil.NoSuchProcess):
        for process in [server, *server.children(recursive=True)]:
            process.kill()
    server.wait()


@pytest.fixture
def server(registry, workspace, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    options = ["--backend-store-uri", workspace.tracking_uri, "--host", "127.0.0.1", "--port", str(port)]
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", *options]
    process, address = psutil.Popen(command, stdout=subprocess.DEVNULL), f"http://127.0.0.1:{port}"
    try:
        for _ in range(600):
            with suppress(requests.ConnectionError):
                if requests.get(f"{address}/health", timeout=60).ok:
                    break
            time.sleep(0.2)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
        yield process
    finally:
        stop(process)


@pytest.mark.slow
def test_register_promote_approve_and_roll_back_on_an_mlflow_server(registry, workspace, server, monkeypatch):
    assert registry.alias() is None
    registry.add_champions("fair")
    assert registry_entry(workspace, "svs", 1).source.startswith("mlflow-artifacts:")
    assert registry.add("fair") == 1
    assert registry.promote(registry.add("good"), gate={"approval": True}).outcome == "waiting"
    assert approve(workspace, "svs", actor="ana").champion == 2
    assert rollback(workspace, "svs", actor="ana").champion == 1
    assert [(v.version, v.aliases) for v in list_versions(workspace, "svs")] == [(2, []), (1, ["champion"])]
    assert [decision.champion for decision in history(workspace, "svs")] == [1, 1, 2, 1]
    assert read_version_document(workspace, "svs", 2).startswith("# svs\n")

    stop(server)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with pytest.raises(MlflowException):
        registry.alias()

"""When MLflow is down, an interactive command fails fast and a pipeline step retries."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from mlflow.exceptions import MlflowException

from svs.errors import user_message
from svs.tracking.code_version import code_version
from svs.tracking.mlflow_runs import client
from tests.cluster.services import HOST, free_port
from tests.commands import svs


@contextmanager
def fake_mlflow(statuses, monkeypatch):
    """A server that gives these statuses in turn, and then an empty registry. Yields the paths asked for."""
    paths, statuses = [], iter(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.send_response(status := next(statuses, 200))
            self.end_headers()
            self.wfile.write(b"{}" if status == 200 else b"No.")

        def log_message(self, *_):
            pass

    with HTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://{HOST}:{server.server_port}")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0")
        yield paths
        server.shutdown()


def test_a_server_that_is_down_gets_one_line_without_its_password(monkeypatch):
    address = f"{HOST}:{free_port()}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ana:hunter2@{address}")
    assert svs("models", "list", status=2).err == (
        f"Error: The MLflow server at http://{address} does not answer. "
        "Check that it is running, and MLFLOW_TRACKING_URI.\n"
    )


def test_a_command_fails_fast_on_an_outage_while_a_step_retries(workspace, monkeypatch):
    with fake_mlflow([503] * 9, monkeypatch) as paths:
        assert "does not answer" in svs("models", "list", status=2).err
        assert paths == ["/health"] * 3
        assert client(workspace).search_registered_models() == []


def test_a_command_retries_an_outage_after_its_health_check_passed(monkeypatch):
    with fake_mlflow([200, *[503] * 5], monkeypatch):
        assert svs("models", "list", "--json").json == []


def test_a_host_name_that_mlflow_rejects_gets_an_allowed_hosts_hint(monkeypatch):
    with fake_mlflow([200, 403], monkeypatch):
        assert "--allowed-hosts" in svs("models", "list", status=2).err


def test_other_mlflow_exceptions_are_not_turned_into_user_errors():
    assert user_message(MlflowException("Invalid value")) is None


@pytest.mark.parametrize(("checkout", "ending"), [(None, "+baked"), ("live", "+live")])
def test_the_code_version_falls_back_to_the_images_commit_without_a_checkout(checkout, ending, monkeypatch):
    monkeypatch.setenv("SVS_COMMIT", "baked")
    monkeypatch.setattr("svs.tracking.code_version._checkout_commit", lambda: checkout)
    assert code_version.__wrapped__().endswith(ending)

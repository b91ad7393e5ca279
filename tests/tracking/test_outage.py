"""A person is told at once that MLflow is away; a step waits for it."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from mlflow.exceptions import MlflowException

from svs.errors import user_message
from svs.tracking.code import code_version
from svs.tracking.runs import client
from tests.cluster.services import HOST, free_port
from tests.commands import svs


@contextmanager
def answering(statuses, monkeypatch):
    """A server that gives these statuses in turn, and then an empty registry. Yields the paths asked for."""
    asked, statuses = [], iter(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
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
        yield asked
        server.shutdown()


def test_a_server_that_is_down_gets_one_line_without_its_password(monkeypatch):
    address = f"{HOST}:{free_port()}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ana:hunter2@{address}")
    assert svs("models", "list", status=2).err == (
        f"Error: The MLflow server at http://{address} does not answer. "
        "Check that it is running, and MLFLOW_TRACKING_URI.\n"
    )


def test_a_command_gives_up_on_an_outage_that_a_step_rides_out(workspace, monkeypatch):
    with answering([503] * 9, monkeypatch) as asked:
        assert "does not answer" in svs("models", "list", status=2).err
        assert asked == ["/health"] * 3
        assert client(workspace).search_registered_models() == []


def test_a_command_that_has_begun_rides_it_out_too(monkeypatch):
    with answering([200, *[503] * 5], monkeypatch):
        assert svs("models", "list", "--json").json == []


def test_a_name_that_the_server_refuses_is_explained(monkeypatch):
    with answering([200, 403], monkeypatch):
        assert "--allowed-hosts" in svs("models", "list", status=2).err


def test_other_failures_of_mlflow_stay_faults():
    assert user_message(MlflowException("Invalid value")) is None


@pytest.mark.parametrize(("checkout", "ending"), [(None, "+baked"), ("live", "+live")])
def test_an_image_gives_its_commit_where_there_is_no_checkout(checkout, ending, monkeypatch):
    monkeypatch.setenv("SVS_COMMIT", "baked")
    monkeypatch.setattr("svs.tracking.code._checkout_commit", lambda: checkout)
    assert code_version.__wrapped__().endswith(ending)

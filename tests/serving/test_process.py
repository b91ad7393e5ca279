"""`svs serve` as a process of its own."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from svs.separation.separator import Separator
from tests.audio.helpers import tones
from tests.commands import svs
from tests.serving.live_server import SONG, Client, decoded, encoded, until

pytestmark = pytest.mark.slow

LONG = tones(600 * 8000, 8000, 1)


def events():
    return [json.loads(line) for line in Path("server.log").read_text().splitlines()]


@contextmanager
def serving(*arguments):
    Path("scratch").mkdir()
    command = [sys.executable, "-m", "svs", "serve", "--port", "0", *arguments]
    environment = os.environ | {"TMPDIR": str(Path("scratch").resolve())}
    with (
        Path("server.log").open("w") as log,
        subprocess.Popen(command, stderr=log, env=environment) as process,
    ):
        try:
            until(lambda: "\n" in Path("server.log").read_text(), 120)
            with Client(events()[0]["url"]) as client:
                yield process, client
        finally:
            process.kill()


def test_the_server_follows_a_promotion_a_refusal_and_a_rollback_within_five_seconds(registry):
    grades = {registry.add(grade): grade for grade in ("good", "best", "fair")}

    def serves(version):
        started = time.monotonic()
        until(lambda: client.get("/v2/health/ready").headers["X-Model-Version"] == str(version), 5)
        print(f"version {version} after {time.monotonic() - started:.2f} s")
        reply = client.separate(stem="vocals")
        expected = Separator(registry.models[grades[version]]).separate(SONG, 8000)["vocals"]
        assert reply.headers["X-Model-Version"] == str(version)
        np.testing.assert_allclose(decoded(reply.content), expected, atol=1e-6)

    with serving() as (_, client):
        until(lambda: "no champion" in client.get("/v2/health/ready").text)
        assert client.get("/v2/health/live").status_code == 200
        svs("models", "promote", 1)
        serves(1)
        svs("models", "promote", 2)
        serves(2)
        svs("models", "promote", 3, status=3)
        time.sleep(1.5)  # more than one poll
        serves(2)
        svs("models", "rollback")
        serves(1)
    assert [event["version"] for event in events() if event["event"] == "serving"] == [1, 2, 1]
    requests = [(e["path"], e["status"], e["version"]) for e in events() if e["event"] == "request"]
    assert requests[:3] == [("/v1/separate", 200, version) for version in "122"]


def test_sigterm_drains_accepted_requests_and_then_exits(registry):
    registry.add_champions("good")
    with serving() as (process, client), ThreadPoolExecutor() as pool:
        until(lambda: client.get("/v2/health/ready").is_success)
        replies = [pool.submit(client.separate, encoded(LONG), stem="vocals") for _ in range(2)]
        until(lambda: client.get("/v1/status").json()["slots_taken"] == 2)
        process.terminate()
        assert not all(reply.done() for reply in replies)
        assert [decoded(reply.result().content).shape for reply in replies] == [LONG.shape] * 2
        assert process.wait(30) == 0
    assert events()[-1]["event"] == "stopped"
    assert not list(Path("scratch").glob("svs-*"))


def test_draining_times_out_with_503(registry):
    registry.add_champions("good")
    with serving("--set", "serve.drain_seconds=1", "--set", "separate.shifts=30") as (process, client):
        until(lambda: client.get("/v2/health/ready").is_success)
        with client.begin(encoded(LONG)) as connection:
            process.terminate()
            assert process.wait(20) == 0
            assert connection.recv(12) == b"HTTP/1.1 503"
    assert not list(Path("scratch").glob("svs-*"))


def test_the_server_is_live_but_not_ready_if_the_registry_is_down_at_startup(monkeypatch):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))  # held, but not listening
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{unanswered.getsockname()[1]}")
        with serving() as (_, client):
            until(lambda: "registry cannot be reached" in client.get("/v2/health/ready").text)
            assert client.get("/v2/health/live").status_code == 200

import select
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from svs.serving import slots
from svs.serving.served_model import ServedModel
from tests.audio.helpers import tones
from tests.separation.fake_models import Gains, separator_of
from tests.serving.live_server import SONG, decoded, encoded, until

LONG = tones(120 * 8000, 8000, 1)


def assert_freed(server):
    until(lambda: not server.service.slots.taken)
    assert not list(Path("scratch").iterdir())


def test_a_full_queue_gets_429_while_health_checks_answer(start, model):
    server = start(queue=2)
    model.go.clear()
    with ThreadPoolExecutor() as pool:
        admitted = [pool.submit(server.client.separate) for _ in range(3)]
        until(lambda: server.service.slots.taken == 3 and model.begun.is_set())
        refused = server.client.separate()
        probes = [server.client.get(path) for path in ("/v2/health/live", "/v2/health/ready", "/metrics")]
        model.go.set()
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
    assert [reply.status_code for reply in probes + [each.result() for each in admitted]] == [200] * 6
    assert_freed(server)


def test_a_request_is_answered_wholly_by_the_version_it_began_with(server, model):
    model.go.clear()
    with ThreadPoolExecutor() as pool:
        begun = pool.submit(server.client.separate, encoded(LONG), stem="vocals")
        assert model.begun.wait(20)
        server.service.watcher.current = ServedModel("svs", 8, separator_of(Gains({"vocals": 0.5})))
        model.go.set()
    later = server.client.separate(stem="vocals")
    assert [reply.headers["X-Model-Version"] for reply in (begun.result(), later)] == ["7", "8"]
    np.testing.assert_allclose(decoded(begun.result().content), LONG / 4, atol=1e-6)
    np.testing.assert_allclose(decoded(later.content), SONG / 2, atol=1e-6)


def test_a_disconnect_during_the_upload_frees_the_slot_and_the_files(server):
    with server.client.begin(encoded(), share=0.5):
        until(lambda: list(Path("scratch").rglob("upload")))
    assert_freed(server)


def test_a_disconnect_frees_a_queued_slot_and_cancels_a_running_separation(server, model):
    model.go.clear()
    with server.client.begin(encoded(LONG)):
        assert model.begun.wait(20)
        with server.client.begin(encoded()):
            until(lambda: server.service.slots.taken == 2)
        until(lambda: server.service.slots.taken == 1)
    server.client.get("/v2/health/live")  # by its reply, the server has seen the disconnect
    model.go.set()
    assert_freed(server)
    assert 0 < model.chunks_seen <= 64  # of 320
    assert 'status="499",version="7"} 2.0' in server.client.get("/metrics").text


def test_a_stalled_upload_gets_408(server, monkeypatch):
    monkeypatch.setattr(slots, "STALL_SECONDS", 0.2)
    with server.client.begin(encoded(), share=0.5) as connection:
        assert connection.recv(12) == b"HTTP/1.1 408"
        assert_freed(server)


def test_a_very_slow_upload_gets_408(server, monkeypatch):
    monkeypatch.setattr(slots, "STALL_SECONDS", 0.5)
    with server.client.begin(encoded(), share=0.01) as connection:
        until(lambda: connection.send(b"0") and select.select([connection], [], [], 0)[0], 10)
        assert connection.recv(12) == b"HTTP/1.1 408"


def test_a_client_that_does_not_read_its_reply_loses_its_slot(server, model, monkeypatch, caplog):
    monkeypatch.setattr(slots, "STALL_SECONDS", 1.0)
    with server.client.begin(encoded(np.tile(LONG, 3))):  # the reply is more than a socket's buffers hold
        assert model.begun.wait(20)
        assert_freed(server)
    assert 'status="499"' in server.client.get("/metrics").text
    assert "request failed" not in caplog.text


def test_prometheus_metrics_count_requests_audio_and_slots(server):
    server.client.separate()
    server.client.separate(b"text")
    server.client.get("/made/up")
    found = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(server.client.get("/metrics").text)
        for sample in family.samples
    }
    expected = {
        ("svs_requests_total", "separate", "200", "7"): 1,
        ("svs_requests_total", "separate", "415", "7"): 1,
        ("svs_requests_total", "other", "404", "7"): 1,
        ("svs_request_seconds_count", "separate"): 1,
        ("svs_audio_seconds_total",): 0.5,
        ("svs_model_version", "svs"): 7,
        ("svs_slots_taken",): 0,
        ("svs_slots",): 5,
    }
    assert {key: found.get(key) for key in expected} == expected

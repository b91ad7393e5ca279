import os
import shutil
import threading
import time
from pathlib import Path

import httpx
import numpy as np
import pytest

from svs.serving import job_runner
from svs.serving.access import Access
from svs.serving.job_store import Status
from svs.serving.served_model import ServedModel
from tests.audio.helpers import piped, tones
from tests.separation.fake_models import Gains, separator_of
from tests.serving.cutting_proxy import cutting_proxy
from tests.serving.live_server import SONG, Client, decoded, encoded, until, unzipped

LONG = tones(120 * 8000, 8000, 1)


@pytest.fixture(autouse=True)
def _quick_ticks(monkeypatch):
    monkeypatch.setattr(job_runner, "TICK_SECONDS", 0.05)


@pytest.fixture
def folder(workspace):
    return workspace.root / "jobs"


def version(number, gain=0.25):
    return ServedModel("svs", number, separator_of(Gains({"vocals": gain}), backend="eager"))


def submitted(server, *song, **options):
    reply = server.client.submit(*song, **options)
    assert reply.status_code == 202, reply.text
    return reply.headers["Location"]


def vocals_of(server, job):
    server.client.reaches(job, "done")
    return decoded(server.client.get(f"{job}/stems").content)


def age(folder, seconds):
    then = time.time() - seconds
    for path in folder.rglob("*"):
        os.utime(path, (then, then))


def await_metric(server, line):
    until(lambda: line in server.client.get("/metrics").text.splitlines())


def test_a_job_is_submitted_polled_fetched_and_deleted(server, model, folder, monkeypatch):
    monkeypatch.setattr(job_runner, "REPORT_SECONDS", 0)
    rest = threading.Event()
    model.extra = lambda chunks: 0 if model.chunks_seen < 160 or rest.wait(60) else 1  # half of them
    client = server.client
    job = submitted(server, encoded(LONG), "Rain.wav")
    until(lambda: client.get(job).json()["progress"] > 0.3)
    running = client.get(job).json()
    early = client.get(f"{job}/stems")
    rest.set()
    assert (running["state"], running["progress"] < 0.6, running["expires"]) == ("running", True, None)
    assert (early.status_code, "still running" in early.text) == (409, True)

    done = client.reaches(job, "done")
    assert (done["progress"], done["version"], done["error"], job) == (1, "7", None, f"/v1/jobs/{done['id']}")
    stems = client.get(f"{job}/stems")
    assert stems.headers["Content-Disposition"] == 'attachment; filename="Rain.stems.zip"'
    np.testing.assert_allclose(list(unzipped(stems.content).values()), [LONG / 4, LONG * 0.75], atol=1e-6)
    assert client.get(f"{job}/stems", headers={"Range": "bytes=1000-"}).content == stems.content[1000:]
    await_metric(server, 'svs_job_outcomes_total{outcome="done",version="7"} 1.0')
    await_metric(server, 'svs_jobs{state="done"} 1.0')
    await_metric(server, "svs_audio_seconds_total 120.0")
    assert not list(folder.rglob("song"))

    assert [client.delete(job).status_code for _ in range(2)] == [204, 404]
    assert [client.get(path).status_code for path in (job, f"{job}/stems", "/v1/jobs/%2E%2E")] == [404] * 3
    assert not list(folder.iterdir())


def test_a_song_that_outlasts_the_gateway_is_separated_as_a_job_by_two_replicas(start, model):
    ports = [start().client.base_url.port for _ in range(2)]
    model.go.clear()
    with cutting_proxy(ports, 1.0) as url, Client(url) as client:
        client.headers["Connection"] = "close"  # so each request has its own time, and the other replica
        job = client.submit(stem="vocals").headers["Location"]
        with pytest.raises(httpx.TransportError):
            client.separate()
        model.go.set()
        client.reaches(job, "done")
        for _ in ports:
            np.testing.assert_allclose(decoded(client.get(f"{job}/stems").content), SONG / 4, atol=1e-6)


def test_jobs_finish_with_the_version_that_they_began_with(server, model):
    model.go.clear()
    jobs = [submitted(server, stem="vocals") for _ in range(2)]  # the second has to wait
    server.service.watcher.current = version(8, 0.5)
    jobs.append(submitted(server, stem="vocals"))
    model.go.set()
    np.testing.assert_allclose(
        [vocals_of(server, j) for j in jobs], [SONG / 4, SONG / 4, SONG / 2], atol=1e-6
    )
    assert [server.client.get(f"{j}/stems").headers["X-Model-Version"] for j in jobs] == ["7", "7", "8"]


def test_another_replica_cancels_a_running_job_and_a_waiting_one(start, model, folder):
    server, other = start(), start()
    model.go.clear()
    jobs = [submitted(server, encoded(LONG)) for _ in range(2)]
    assert model.begun.wait(20)
    assert [other.client.delete(job).status_code for job in jobs] == [204, 204]
    model.go.set()
    await_metric(server, 'svs_job_outcomes_total{outcome="cancelled",version="7"} 2.0')
    assert 0 < model.chunks_seen <= 64  # of 320
    assert not list(folder.iterdir())


def test_a_request_goes_before_the_jobs_that_wait(server, model):
    peaks = []
    model.extra = lambda chunks: peaks.append(float(chunks.abs().max())) or 0
    model.go.clear()
    jobs = [submitted(server, encoded(SONG[:1] / level)) for level in (1, 2)]
    with server.client.begin(encoded(SONG[:1] / 4)):
        until(server.service.slots.threads._work_queue.qsize)
        model.go.set()
        server.client.reaches(jobs[1], "done")
    assert list(dict.fromkeys(round(0.5 / peak) for peak in peaks)) == [1, 4, 2]


def test_jobs_are_bounded_in_number_over_all_replicas(start):
    server, other = start(max_jobs=2), start(max_jobs=2)
    jobs = [submitted(server), submitted(other)]
    refused = server.client.submit()
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "10")
    server.client.delete(jobs[1])
    submitted(server)


def test_jobs_are_bounded_in_disk(start, model, folder):
    server = start(job_gigabytes=0.0005)
    model.go.clear()
    job = submitted(server)  # it reserves 325 kB, and its zip has 65
    assert "space for jobs is full" in server.client.submit().text
    assert server.client.submit(encoded(LONG)).status_code == 413
    assert server.client.submit(piped("flac", SONG, 8000)).status_code == 413  # it could be of any length
    assert len(list(folder.iterdir())) == 1
    model.go.set()
    server.client.reaches(job, "done")
    submitted(server)


def test_jobs_expire_and_other_files_in_their_folder_are_kept(server, folder):
    job = submitted(server)
    await_metric(server, 'svs_job_outcomes_total{outcome="done",version="7"} 1.0')
    for name in ("0" * 32, "svs-job-" + "0" * 32):  # the second is what a killed server leaves
        (folder / name).mkdir()
    age(folder, 59 * 60)
    assert server.client.get(job).status_code == 200
    age(folder, 61 * 60)
    assert server.client.get(job).status_code == 404
    until(lambda: [path.name for path in folder.iterdir()] == ["0" * 32])


def test_what_is_wrong_is_refused_at_once_or_fails_the_job(server, model, folder):
    client = server.client
    refused = [client.submit(b"text"), client.submit(stem="drums"), client.submit(mp3_bitrate=64)]
    assert ([reply.status_code for reply in refused], folder.exists()) == ([415, 422, 422], False)
    job = submitted(server, encoded(SONG * np.nan))
    assert "not numbers" in client.reaches(job, "failed")["error"]
    assert (client.get(f"{job}/stems").status_code, "not numbers" in client.get(f"{job}/stems").text) == (
        409,
        True,
    )
    model.extra = lambda chunks: 1 / 0
    assert client.reaches(submitted(server), "failed")["error"] == "The server failed. Its log has the cause."
    for outcome in ("refused", "failed"):
        await_metric(server, f'svs_job_outcomes_total{{outcome="{outcome}",version="7"}} 1.0')
    assert {path.suffix for path in folder.rglob("*") if path.is_file()} == {".json"}


def test_a_server_says_why_it_takes_no_jobs(start):
    Path("file").touch()
    assert "serve.max_jobs is 0" in start(max_jobs=0).client.submit().text
    assert "must set serve.job_folder" in start(job_folder="file/jobs").client.submit().text


def test_every_route_of_jobs_needs_a_token_and_the_clients_will_do(start):
    client = start(access=Access("owner", False, "client")).client
    job = client.submit(headers={"Authorization": "Bearer client"}).headers["Location"]
    replies = [client.submit(), client.get(job), client.get(f"{job}/stems"), client.delete(job)]
    assert [reply.status_code for reply in replies] == [401] * 4
    assert client.delete(job, headers={"Authorization": "Bearer client"}).status_code == 204


def test_a_server_that_stops_hands_on_the_waiting_job_and_finishes_the_running_one(start, model):
    server, other = start(), start(version(7))
    model.go.clear()
    running, waiting = (submitted(server, stem="vocals") for _ in range(2))
    stopping = threading.Thread(target=server.stop)
    stopping.start()
    np.testing.assert_allclose(vocals_of(other, waiting), SONG / 4, atol=1e-6)
    assert (stopping.is_alive(), other.client.get(running).json()["state"]) == (True, "running")
    model.go.set()
    stopping.join()
    assert other.client.get(running).json()["state"] == "done"


@pytest.fixture
def left(start, model):
    """A job that was running when its server stopped, with no time to drain."""
    server = start(drain_seconds=0.0)
    model.extra = lambda chunks: 0 if server.service.jobs._stopped.wait(60) else 1
    job = submitted(server, encoded(LONG), stem="vocals")
    assert model.begun.wait(20)
    server.stop()
    return server.service.jobs.store.find(Path(job).name)


def test_a_restarted_server_goes_on_with_the_job_that_it_left(left, start):
    assert (left.status.state, left.status.released) == ("queued", True)
    np.testing.assert_allclose(vocals_of(start(version(7)), f"/v1/jobs/{left.id}"), LONG / 4, atol=1e-6)


def test_a_left_job_fails_rather_than_finish_with_another_version(left, start, folder):
    server = start(version(8))
    await_metric(server, 'svs_jobs{state="queued"} 1.0')  # it is left to a replica that may have the version
    age(folder, 61)
    assert "version 7 is no longer served" in server.client.reaches(f"/v1/jobs/{left.id}", "failed")["error"]


@pytest.mark.parametrize(("crashes", "state"), [(0, "done"), (1, "failed")])
def test_the_job_of_a_dead_server_is_taken_over_unless_it_has_killed_two(left, start, folder, crashes, state):
    left.attempt.write(Status(state="running", crashes=crashes))
    shutil.copy(left.attempt.song, left.attempt.folder / ".draft-1.wav")
    server = start(version(7))
    await_metric(server, 'svs_jobs{state="running"} 1.0')
    age(folder, 31)
    server.client.reaches(f"/v1/jobs/{left.id}", state)
    assert not list(folder.rglob(".draft-*.wav"))


def test_a_live_server_keeps_its_job_however_long_it_takes(server, model, folder):
    model.go.clear()
    job = submitted(server)
    server.client.reaches(job, "running")
    age(folder, 31)
    until(lambda: time.time() - server.service.jobs.store.find(Path(job).name).updated < 20)
    model.go.set()
    server.client.reaches(job, "done")
    assert [path.parent.name for path in folder.rglob("status.json")] == ["1"]

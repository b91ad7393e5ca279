"""A real server on a loopback port, in a thread of the test's process."""

import io
import socket
import threading
import time
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import httpx
import soundfile

from svs.serving.access import Access, listen
from svs.serving.champion import ChampionWatcher
from svs.serving.server import http_server
from svs.serving.service import Service
from svs.settings import Settings
from tests.audio.helpers import tones
from tests.separation.fake_models import Gains

SONG = tones(4000, 8000)


class BlockingModel(Gains):
    """A model that blocks until `go` is set, so that a test decides how long a request takes."""

    def __init__(self, gains):
        super().__init__(gains)
        self.go, self.begun = threading.Event(), threading.Event()
        self.go.set()

    def forward(self, mixture):
        self.begun.set()
        assert self.go.wait(60)
        return super().forward(mixture)


def encoded(samples=SONG, rate=8000, kind="WAV", subtype="FLOAT"):
    file = io.BytesIO()
    soundfile.write(file, samples.T, rate, subtype, format=kind)
    return file.getvalue()


def decoded(content):
    return soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)[0].T


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: decoded(archive.read(name)) for name in archive.namelist()}


def until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)


class Client(httpx.Client):
    def __init__(self, url):
        super().__init__(base_url=url, timeout=60, trust_env=False, verify=False)

    def separate(self, content=None, name="song.wav", headers=None, **options):
        files = {"file": (name, encoded() if content is None else content)}
        return self.post("/v1/separate", params=options, files=files, headers=headers)

    def submit(self, content=None, name="song.wav", headers=None, **options):
        files = {"file": (name, encoded() if content is None else content)}
        return self.post("/v1/jobs", params=options, files=files, headers=headers)

    def reaches(self, job, state, seconds=20):
        """What the job at this path says of itself, once it is in this state."""
        until(lambda: self.get(job).json()["state"] == state, seconds)
        return self.get(job).json()

    def begin(self, content, share=1.0):
        """A connection on which that share of an upload has been sent."""
        request = self.build_request("POST", "/v1/separate", files={"file": content})
        head = b"".join(b"%s: %s\r\n" % pair for pair in request.headers.raw)
        body = request.read()
        connection = socket.create_connection((self.base_url.host, self.base_url.port), timeout=20)
        connection.sendall(
            b"POST /v1/separate HTTP/1.1\r\n" + head + b"\r\n" + body[: int(len(body) * share)]
        )
        return connection


@dataclass
class Running:
    client: Client
    service: Service
    stop: Callable[[], None]  # as SIGTERM does, and waits for the end


@contextmanager
def running(workspace):
    def start(champion, access=None, **serve):
        settings = Settings.model_validate({"serve": serve, "device": "cpu"})
        service = Service.of(
            ChampionWatcher(workspace, None, settings.separate, "cpu"), settings.serve, workspace
        )
        service.watcher.current = champion
        server, (listener, url) = http_server(service, access or Access()), listen("127.0.0.1", 0)
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()

        def stop():
            server.should_exit = True
            thread.join()

        stack.callback(stop)
        until(lambda: server.started)
        return Running(stack.enter_context(Client(url)), service, stop)

    with ExitStack() as stack:
        yield start

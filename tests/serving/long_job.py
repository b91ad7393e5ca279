"""A song of ten minutes through a gateway that cuts every request at 30 s, to two replicas of `svs serve`.

No suite collects this file, so run it by name: pytest -s tests/serving/long_job.py
The song is synthetic and the model is untrained. The servers have one thread each. The song must take
them over 30 s, or else the test fails: raise SHIFTS on a faster machine.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import numpy as np
import pytest
import soundfile

from svs.audio.read import read_audio
from svs.data.ingest.synthetic import compose
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import save_model
from tests.serving.cutting_proxy import cutting_proxy
from tests.serving.live_server import Client, until, unzipped

RATE = 44_100
MINUTES = 10
CUT_SECONDS = 30
SHIFTS = 2


@contextmanager
def replica(log):
    """The port of a server with its default limits."""
    command = [sys.executable, "-m", "svs", "serve", "--model", "model", "--port", "0"]
    settings = [f"--set=separate.shifts={SHIFTS}", "--set=separate.backend=eager"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with log.open("w") as file, subprocess.Popen(command + settings, stderr=file, env=environment) as process:
        try:
            until(lambda: '"event": "serving"' in log.read_text(), 300)
            yield urlsplit(json.loads(log.read_text().splitlines()[0])["url"]).port
        finally:
            process.terminate()


def download(client, path):
    """The content, and the number of requests that it took. Each goes on where the last was cut."""
    content = bytearray()
    for count in range(1, 20):
        headers = {"Range": f"bytes={len(content)}-"}
        with suppress(httpx.TransportError), client.stream("GET", path, headers=headers) as reply:
            for piece in reply.raise_for_status().iter_bytes():
                content += piece
            return content, count
    pytest.fail("The download does not end.")


def test_a_song_of_ten_minutes_passes_the_gateway_as_a_job(workspace):
    model = build_model({"family": "unet"}, Signature(sample_rate=RATE, channels=2, stems=["vocals"]))
    save_model(model, Path("model"))
    bars = sum(compose(np.random.default_rng(0), 10, RATE).values()) / 4
    with soundfile.SoundFile("song.mp3", "w", RATE, 2) as file:
        for _ in range(6 * MINUTES):
            file.write(np.broadcast_to(bars, (2, bars.shape[-1])).T)
    upload = Path("song.mp3").read_bytes()
    song, _ = read_audio(Path("song.mp3"))

    with ExitStack() as stack:
        ports = [stack.enter_context(replica(Path(f"{name}.log"))) for name in "ab"]
        client = stack.enter_context(Client(stack.enter_context(cutting_proxy(ports, CUT_SECONDS))))
        client.headers["Connection"] = "close"  # so each request has its own time, and the other replica
        with pytest.raises(httpx.TransportError):
            client.separate(upload)

        started = time.monotonic()
        replies = [client.submit(upload)]
        job = replies[0].headers["Location"]
        while replies[-1].json()["state"] in ("queued", "running"):
            time.sleep(2)
            replies.append(client.get(job))
        seconds = time.monotonic() - started
        progress = [reply.json()["progress"] for reply in replies]
        content, downloads = download(client, f"{job}/stems")

    stems = unzipped(content)
    peak = np.abs(stems["vocals.wav"]).max()  # an untrained model's is far above the song's
    error = np.abs(stems["vocals.wav"] + stems["accompaniment.wav"] - song).max() / peak
    longest = max(reply.elapsed.total_seconds() for reply in replies)
    print(f"\n{len(upload) / 1e6:.0f} MB up and {len(content) / 1e6:.0f} MB down, in {downloads} requests.")
    print(f"The job took {seconds:.0f} s, and the longest of its {len(replies)} requests {longest:.1f} s.")
    print(f"Its progress had {len(set(progress))} steps. The stems' sum is off by {error:.0e} of their peak.")
    assert seconds > CUT_SECONDS
    assert error < 1e-6
    assert progress == sorted(progress)

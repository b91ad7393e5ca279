"""Try an installed svs as a user would: `make image-check` runs this inside an image.

    python check_image.py [CHECK...]

It imports nothing of svs or of the other tests, so it needs no checkout. Its songs are synthetic.
"""

import io
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

import numpy as np
import requests
import soundfile

TIMEOUT_SECONDS = 600
TINY = {
    "data": {"synthetic": {"train_songs": 24, "test_songs": 2, "seconds": 2, "sample_rate": 8000}},
    "model": {"family": "unet", "width": 4, "depth": 3, "n_fft": 256, "frames": 16},
    "train": {"steps": 150, "learning_rate": 0.02, "precision": "fp32"},
    "search": {"trials": 1, "steps": 4},
    "evaluate": {"workers": 1, "examples": 1},
}


def svs(*arguments: str, **variables: str) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(["svs", *arguments], capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, f"svs {' '.join(arguments)} failed:\n{done.stdout}{done.stderr}"
    return done


@contextmanager
def listening(command: str, health: str, *options: str) -> Iterator[str]:
    """The address of `svs COMMAND` on loopback, once its path `health` answers."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, deadline = f"http://127.0.0.1:{port}", time.monotonic() + TIMEOUT_SECONDS
    with subprocess.Popen(["svs", command, "--port", str(port), *options]) as server:
        try:
            while True:
                assert server.poll() is None, f"svs {command} ended."
                assert time.monotonic() < deadline, f"svs {command} never became ready."
                with suppress(requests.ConnectionError):
                    if requests.get(url + health, timeout=TIMEOUT_SECONDS).ok:
                        break
                time.sleep(0.2)
            yield url
        finally:
            server.terminate()


def check_user() -> str:
    assert os.getuid() != 0, "The image runs as root."
    assert os.access(Path.home(), os.W_OK), "The user cannot write to its home, where libraries keep caches."
    return f"{svs('--version').stdout.strip()} runs as user {os.getuid()}"


def check_pipeline() -> str:
    run = json.loads(svs("run", "--json").stdout)
    assert run["promoted"], run
    assert Path(run["report"]).is_file(), run

    with listening("dashboard", "/") as url:
        page = requests.get(url, timeout=TIMEOUT_SECONDS).text
        assets = re.findall(r'(?:src|href)="(/[^"]+\.(?:js|css)[^"]*)"', page)
        assert {requests.get(url + asset, timeout=TIMEOUT_SECONDS).status_code for asset in assets} == {200}

    assert served_version() == "1"
    return "a run promoted a model, the dashboard has its files, and the server separated a song"


def check_model() -> str:
    return f"the server separated a song with the model {served_version('--model', '/model')}"


def served_version(*options: str) -> str:
    """The version with which `svs serve` separates a song."""
    song = io.BytesIO()
    soundfile.write(song, np.sin(np.arange(16_000)) / 2, 8000, format="WAV")
    with listening("serve", "/v2/health/ready", *options) as url:
        files = {"file": song.getvalue()}
        reply = requests.post(f"{url}/v1/separate?stem=vocals", files=files, timeout=TIMEOUT_SECONDS)
    assert reply.status_code == 200, reply.text
    assert soundfile.info(io.BytesIO(reply.content)).frames == 16_000
    return reply.headers["X-Model-Version"]


def check_compile() -> str:
    # A model that fails to compile trains all the same, so the exit status does not tell.
    cache = Path("inductor").resolve()
    options = ["--out", "compiled", "--steps", "4", "--set", "train.compile=always"]
    log = svs("train", *options, TORCHINDUCTOR_CACHE_DIR=str(cache)).stderr
    assert "WON'T CONVERT" not in log, f"torch.compile failed:\n{log}"
    # Inductor stores a graph only after it has built and loaded all of its kernels.
    graphs = list(cache.glob("fxgraph/*/*/*"))
    assert len(graphs) >= 2, f"torch.compile did not build a forward and a backward graph:\n{log}"
    return f"a training ran on {len(graphs)} compiled graphs"


CHECKS = {"user": check_user, "pipeline": check_pipeline, "compile": check_compile, "model": check_model}


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        os.environ.update(SVS_WORKSPACE=f"{folder}/workspace", no_proxy="127.0.0.1")
        Path("params.yaml").write_text(json.dumps(TINY))
        for name in names:
            print(f"{name}: {CHECKS[name]()}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["user", "pipeline", "compile"])

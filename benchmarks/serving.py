"""The server under load, and beside the direct call: `python benchmarks/serving.py [--requests 500]`.

Each part starts `svs serve` on loopback, in a workspace of its own, and sends it synthetic songs. The models
are untrained and promoted by force, since a network's work does not depend on its weights. The exit status
is 1 if any reply is an error, or is not what the version that it names computes.
"""

import argparse
import io
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import requests
import soundfile
import torch

from svs.data.ingest.synthetic import compose
from svs.environment import configure_process
from svs.models.base import Signature
from svs.models.factory import build_model, presets
from svs.models.folder import save_model
from svs.registry.gate.promotion import rollback
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.steps.promote import promote
from svs.steps.register import register
from svs.workspace import Workspace

CLIENTS = 8
CLIP_SECONDS, CLIP_RATE = 4, 16_000
SONG_RATE = 44_100
TIMEOUT_SECONDS = 120  # seconds, for a start or a reply
OVERHEAD_BUDGET = 90  # seconds, after which no further round begins


@dataclass(frozen=True)
class Reply:
    version: int
    right: bool
    seconds: float  # of the attempt that succeeded
    retries: int
    total_seconds: float
    megabytes: float  # the server's resident memory
    ended: float


def song(seed: int, seconds: float, rate: int) -> tuple[np.ndarray, bytes]:
    """A stereo mixture, and a float WAV of it."""
    mixture = sum(compose(np.random.default_rng(seed), seconds, rate).values()).astype(np.float32)
    mixture, file = np.broadcast_to(mixture, (2, mixture.shape[-1])).copy(), io.BytesIO()
    soundfile.write(file, mixture.T, rate, "FLOAT", format="WAV")
    return mixture, file.getvalue()


def add_model(workspace: Workspace, section: dict, rate: int, seed: int) -> Separator:
    torch.manual_seed(seed)
    model = build_model(section, Signature(sample_rate=rate, channels=2, stems=["vocals"]))
    save_model(model, workspace.root / f"model-{seed}")
    register(workspace, Settings(), workspace.root / f"model-{seed}")
    return Separator(model)


def force_promote(workspace: Workspace, version: int) -> None:
    decision = promote(workspace, Settings(), "svs", version, actor="bench", force=True, reason="A benchmark")
    assert decision.promoted, decision.reason


@contextmanager
def serving(workspace: Workspace) -> Iterator[tuple[str, psutil.Process]]:
    log, deadline = workspace.root / "server.log", time.monotonic() + TIMEOUT_SECONDS
    command = [sys.executable, "-m", "svs", "serve", "--port", "0"]
    environment = os.environ | {"SVS_WORKSPACE": str(workspace.root)}
    with (
        log.open("w") as file,
        subprocess.Popen(command, stderr=file, cwd=workspace.root, env=environment) as process,
    ):
        try:
            while '"event": "serving"' not in log.read_text():
                if process.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"The server did not start:\n{log.read_text()}")
                time.sleep(0.1)
            yield json.loads(log.read_text().splitlines()[0])["url"], psutil.Process(process.pid)
        finally:
            process.terminate()


def post(url: str, upload: bytes) -> requests.Response:
    return requests.post(url, files={"file": upload}, timeout=TIMEOUT_SECONDS)


def load(workspace: Workspace, count: int) -> bool:
    separators = [add_model(workspace, {"family": "unet"}, CLIP_RATE, seed) for seed in range(3)]
    clips = [song(seed, CLIP_SECONDS, CLIP_RATE) for seed in range(CLIENTS)]
    expected = [[each.separate(clip, CLIP_RATE)["vocals"] for each in separators] for clip, _ in clips]
    changes = [lambda: force_promote(workspace, 2), lambda: force_promote(workspace, 3)]
    changes.append(lambda: rollback(workspace, "svs", actor="bench"))
    force_promote(workspace, 1)
    replies: list[Reply] = []
    request_numbers = itertools.count()

    def client(index: int) -> None:
        while next(request_numbers) < count:
            began = sent = time.perf_counter()
            retries = 0
            while (reply := post(f"{url}/v1/separate?stem=vocals", clips[index][1])).status_code == 429:
                time.sleep(int(reply.headers["Retry-After"]))
                retries, sent = retries + 1, time.perf_counter()
            ended = time.perf_counter()
            reply.raise_for_status()
            version, vocals = int(reply.headers["X-Model-Version"]), soundfile.read(io.BytesIO(reply.content))
            matches = [np.allclose(vocals[0].T, each, rtol=0, atol=1e-4) for each in expected[index]]
            right = matches == [version == each for each in (1, 2, 3)]
            memory = server.memory_info().rss / 1e6
            replies.append(Reply(version, right, ended - sent, retries, ended - began, memory, ended))

    with serving(workspace) as (url, server), ThreadPoolExecutor(CLIENTS) as pool:
        started, clients = time.perf_counter(), [pool.submit(client, index) for index in range(CLIENTS)]
        for fifth, change in enumerate(changes, 1):
            while len(replies) < count * fifth / 5 and not all(each.done() for each in clients):
                time.sleep(0.05)
            change()
    errors = [each.exception() for each in clients if each.exception()]
    if errors:
        sys.exit(f"{len(errors)} clients got an error: {errors[0]}")
    return report(sorted(replies, key=lambda reply: reply.ended), count, started)


def report(replies: list[Reply], count: int, started: float) -> bool:
    versions = [version for version, _ in itertools.groupby(reply.version for reply in replies)]
    wrong = sum(not reply.right for reply in replies)
    fifths = np.array_split([reply.megabytes for reply in replies], 5)
    print(f"| {CLIENTS} clients, {CLIP_SECONDS} s stereo clips, the default U-Net | |\n|---|---|")
    print(f"| Succeeded | {len(replies)} of {count}, in {replies[-1].ended - started:.0f} s |")
    print(f"| Retries after 429 | {sum(reply.retries for reply in replies)} |")
    print(f"| Wrong or mixed version | {wrong} |")
    print(f"| Versions in turn | {', '.join(map(str, versions))} |")
    for label, field in (("Latency", "seconds"), ("With retries", "total_seconds")):
        percentiles = np.percentile([getattr(reply, field) for reply in replies], [50, 90, 99])
        print(f"| {label}: p50, p90, p99 | {', '.join(f'{value:.2f}' for value in percentiles)} s |")
    print(
        f"| Resident memory, median of each fifth | {', '.join(f'{np.median(f):.0f}' for f in fifths)} MB |"
    )
    return not wrong and len(replies) == count and versions == [1, 2, 3, 2]


def overhead(workspace: Workspace, seconds: float, rounds: int) -> None:
    separator = add_model(workspace, dict(presets()["tdc-17"].model), SONG_RATE, 0)
    force_promote(workspace, 1)
    mixture, upload = song(0, seconds, SONG_RATE)
    times: dict[str, list[float]] = {"`Separator.separate`": [], "`POST /v1/separate`": []}
    with serving(workspace) as (url, _):
        calls = [
            lambda: separator.separate(mixture, SONG_RATE),
            lambda: post(f"{url}/v1/separate", upload).raise_for_status(),
        ]
        separator.separate(mixture[:, :SONG_RATE], SONG_RATE)  # warm up, as the server does
        deadline = time.perf_counter() + OVERHEAD_BUDGET
        for turn in range(rounds):
            for taken, call in list(zip(times.values(), calls, strict=True))[:: (-1) ** turn]:
                started = time.perf_counter()
                call()
                taken.append(time.perf_counter() - started)
            if time.perf_counter() + 2 * taken[-1] > deadline:
                break
    direct, served = map(statistics.median, times.values())
    print(
        f"\n| `tdc-17`, {seconds:g} s of stereo, {torch.get_num_threads()} threads | Median | Range | Runs |"
    )
    print("|---|---|---|---|")
    for label, taken in times.items():
        spread = f"{min(taken):.2f} to {max(taken):.2f} s"
        print(f"| {label} | {statistics.median(taken):.2f} s | {spread} | {len(taken)} |")
    print(f"| Overhead | {served / direct - 1:+.1%} | | |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=500, help="of the load run; 0 leaves it out")
    parser.add_argument("--seconds", type=float, default=30, help="of the song that measures the overhead")
    parser.add_argument("--rounds", type=int, default=5, help="at most, of the overhead; 0 leaves it out")
    options = parser.parse_args()
    for service in ("MLFLOW_TRACKING_URI", "SVS_DATABASE_URL", "SVS_TOKEN"):
        os.environ.pop(service, None)
    os.environ["no_proxy"] = "127.0.0.1"
    with tempfile.TemporaryDirectory(prefix="svs-bench-") as folder:
        passed = not options.requests or load(Workspace(Path(folder, "load")), options.requests)
        if options.rounds:
            overhead(Workspace(Path(folder, "overhead")), options.seconds, options.rounds)
    sys.exit(not passed)


if __name__ == "__main__":
    configure_process()
    main()

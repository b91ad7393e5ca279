"""Whole commands, each beside the least that it could take: `python benchmarks/commands.py`.

It needs the program `ffmpeg`. Every command starts cold, in a workspace that has cached nothing.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
from scipy.signal import lfilter
from turns import Row, in_turns, print_table, timed

from svs.audio.read import read_audio
from svs.environment import configure_process
from svs.models.factory import STEREO_VOCALS, build_model
from svs.models.folder import save_model
from svs.resources import usable_cores
from svs.separation.separator import Separator
from svs.steps.configure import configure

RATE = 44_100
BATCH_SONGS = 20
BATCH_SECONDS = 30
MULTITRACK_SONGS = 2
MULTITRACK_SECONDS = 240
TRACKS = ["Lead Vox", "BV", "Kick", "Snare", "Overheads", "Bass", "Guitar", "Piano"]
FFMPEG = ["ffmpeg", "-nostdin", "-loglevel", "error"]


def noise(seconds: float, seed: int) -> np.ndarray:
    """`(samples, 2)`, with most of its power in the bass, as music has."""
    white = np.random.default_rng(seed).normal(0, 0.01, (round(seconds * RATE), 2))
    return lfilter([1], [1, -0.98], white, axis=0)


def run(*command: object, **options: object) -> None:
    subprocess.run([*map(str, command)], capture_output=True, check=True, **options)


def svs(folder: Path, *arguments: object, workspace: str | None = None) -> None:
    environment = os.environ | {"SVS_WORKSPACE": workspace or tempfile.mkdtemp(dir=folder)}
    run(sys.executable, "-m", "svs", *arguments, cwd=folder, env=environment)


def small_model(folder: Path) -> Separator:
    """The `cpu` profile's network, untrained, which is also written to `folder / "model"`."""
    model = build_model(configure(profile="cpu").settings.model, STEREO_VOCALS)
    save_model(model, folder / "model")
    return Separator(model, device="cpu")


def network_seconds(separator: Separator, songs: list[Path]) -> float:
    """Of the back end's calls alone."""
    run_batch = separator._run
    took = []

    def timing(chunks: object) -> object:
        outputs = []
        took.append(timed(lambda: outputs.append(run_batch(chunks))))
        return outputs[0]

    with mock.patch.object(separator, "_run", timing):
        for song in songs:
            separator.separate(*read_audio(song))
    return sum(took)


def encoding_seconds(songs: list[Path]) -> float:
    """Of libsndfile's MP3 encoder alone, on all cores, for two stems of each song."""
    stems = [read_audio(song)[0].T / 2 for song in songs] * 2
    at_320 = {"format": "MP3", "bitrate_mode": "CONSTANT", "compression_level": 0}

    def encode(stem: np.ndarray) -> None:
        soundfile.write(io.BytesIO(), stem, RATE, **at_320)

    with ThreadPoolExecutor(usable_cores()) as threads:
        return timed(lambda: list(threads.map(encode, stems)))


def batch(folder: Path, rounds: int) -> list[Row]:
    separator = small_model(folder)
    (folder / "songs").mkdir()
    songs = [folder / "songs" / f"{index}.mp3" for index in range(BATCH_SONGS)]
    for index, song in enumerate(songs):
        soundfile.write(song, noise(BATCH_SECONDS, index), RATE)
    network_seconds(separator, songs[:1])
    command = partial(svs, folder, "separate", "songs", "--model", "model", "--mp3", "--fresh")
    took = [
        (network_seconds(separator, songs), encoding_seconds(songs), timed(command)) for _ in range(rounds)
    ]
    network, encoding, whole = map(list, zip(*took, strict=True))
    work = f"`svs separate` of {BATCH_SONGS} MP3 songs of {BATCH_SECONDS} s to MP3"
    return [
        Row(work, "The network's time alone", network, whole),
        Row("", "The network's and the MP3 encoder's", np.add(network, encoding).tolist(), whole),
    ]


def write_multitracks(folder: Path) -> list[Path]:
    def encode(seed: int, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        raw = ["-f", "f64le", "-ar", RATE, "-ac", 2, "-i", "-"]
        aac = ["-aac_coder", "fast", "-b:a", "256k"]
        run(*FFMPEG, *raw, *aac, path, input=noise(MULTITRACK_SECONDS, seed).tobytes())

    paths = [folder / f"song {index}" / f"{name}.m4a" for index in range(MULTITRACK_SONGS) for name in TRACKS]
    with ThreadPoolExecutor(usable_cores()) as threads:
        list(threads.map(encode, range(len(paths)), paths))
    return paths


def data_check(folder: Path, rounds: int) -> list[Row]:
    paths = write_multitracks(folder / "multitracks")

    def decode_all() -> None:
        with ThreadPoolExecutor(usable_cores()) as threads:
            list(
                threads.map(
                    lambda path: run(*FFMPEG, "-i", path, "-c:a", "pcm_f32le", "-f", "null", "-"), paths
                )
            )

    work = (
        f"`svs data check` of {MULTITRACK_SONGS} songs of {len(TRACKS)} AAC tracks and {MULTITRACK_SECONDS} s"
    )
    check = partial(svs, folder, "data", "check", "multitracks")
    return [in_turns(work, "FFmpeg decoding them, on all cores", decode_all, check, rounds)]


def listings(folder: Path, rounds: int) -> list[Row]:
    small_model(folder)
    in_workspace = partial(svs, folder, workspace=tempfile.mkdtemp(dir=folder))
    in_workspace("models", "register", "model")
    import_torch = partial(run, sys.executable, "-c", "import torch")
    return [
        in_turns(
            f"`svs {kind} list`",
            "One `import torch`",
            import_torch,
            partial(in_workspace, kind, "list"),
            rounds,
        )
        for kind in ("models", "runs")
    ]


PARTS = {"batch": batch, "data-check": data_check, "listings": listings}


def measure(rounds: int, parts: tuple[str, ...] = tuple(PARTS)) -> tuple[list[Row], list[str]]:
    rows = []
    for part in parts:
        with tempfile.TemporaryDirectory() as folder:
            rows += PARTS[part](Path(folder), rounds)
    return rows, []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    print_table(*measure(options.rounds, options.only))


if __name__ == "__main__":
    configure_process()
    main()

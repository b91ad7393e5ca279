"""Separating with `tfc-tdf-7`, beside PyTorch and ONNX Runtime: `python benchmarks/separation.py`."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import torch
from plain import RATE, our_model, plain_model
from turns import Row, Work, print_table, take_turns, timed

from svs.models.folder import save_model
from svs.separation.backends.onnx_graph import trace
from svs.separation.chunking import hop_of
from svs.separation.separator import Separator
from svs.settings.schema import SeparateSettings

CHUNKS = 8
ONE_AT_A_TIME = SeparateSettings(backend="eager", batch_size=1)


def song(chunk: int) -> np.ndarray:
    """`(2, samples)` of noise, exactly `CHUNKS` long."""
    length = chunk + (CHUNKS - 1) * hop_of(chunk, ONE_AT_A_TIME.overlap)
    return np.random.default_rng(0).normal(0, 0.1, (2, length)).astype(np.float32)


def separating(separator: Separator) -> Work:
    audio = song(separator.model.chunk_samples)
    for _ in range(2):  # ONNX Runtime plans its memory in its second run
        separator.separate(audio[:, :RATE], RATE)
    return partial(separator.separate, audio, RATE)


def eager() -> Work:
    return separating(Separator(plain_model(), ONE_AT_A_TIME, "cpu"))


def onnx_runtime() -> Work:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    model, options = plain_model().eval(), onnxruntime.SessionOptions()  # all optimisations are on by default
    options.intra_op_num_threads = torch.get_num_threads()
    graph = trace(model.network, torch.zeros(1, 4, model.stft.n_fft // 2 + 1, model.config.frames))
    session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    model.network.forward = lambda x: torch.from_numpy(session.run(None, {"input": x.numpy()})[0])
    return separating(Separator(model, ONE_AT_A_TIME, "cpu"))


def ours(**settings: str) -> Work:
    return separating(Separator(our_model(), SeparateSettings(**settings), "cpu"))


def first_song(folder: Path, backend: str) -> float:
    """The whole command, in an empty workspace."""
    command = [sys.executable, "-m", "svs", "separate", "song.wav", "--model", "model", "--backend", backend]
    environment = os.environ | {"SVS_WORKSPACE": tempfile.mkdtemp(dir=folder)}
    return timed(
        partial(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
    )


def measure(rounds: int) -> list[Row]:
    contenders = {
        "svs": ours,
        "fp32": partial(ours, precision="fp32"),
        "torch": partial(ours, backend="torch"),
    }
    took = take_turns({"eager": eager, "onnx": onnx_runtime, **contenders}, rounds)
    with tempfile.TemporaryDirectory() as name:
        folder, model = Path(name), our_model()
        save_model(model, folder / "model")
        audio = song(model.chunk_samples)
        soundfile.write(folder / "song.wav", audio.T, RATE)
        cold = [first_song(folder, backend) for backend in ("eager", "auto") * rounds]
    work = f"Separate {audio.shape[1] / RATE:.0f} s, `tfc-tdf-7`"
    return [
        Row(work, "Eager fp32 PyTorch", took["eager"], took["svs"]),
        Row("", "ONNX Runtime fp32", took["onnx"], took["svs"]),
        Row("The same in fp32", "Eager fp32 PyTorch", took["eager"], took["fp32"]),
        Row("", "ONNX Runtime fp32", took["onnx"], took["fp32"]),
        Row("The same with `--backend torch`", "Eager fp32 PyTorch", took["eager"], took["torch"]),
        Row("The whole `svs separate`, with nothing cached", "`--backend eager`", cold[0::2], cold[1::2]),
    ]


if __name__ == "__main__":
    print_table(measure(rounds=3))

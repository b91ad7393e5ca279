"""Separating with `tfc-tdf-7`, beside PyTorch and ONNX Runtime: `python benchmarks/separation.py`."""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import torch
from plain import RATE, our_model, plain_model
from turns import Row, Work, print_table, take_turns, timed

from svs.environment import quiet_onnx_exporter
from svs.models.folder import save_model
from svs.separation.backends.inference_copy import fold_batch_norms, quantizable_layers
from svs.separation.chunking import hop_of
from svs.separation.separator import Separator
from svs.settings.schema import SeparateSettings

CHUNKS = 8
BATCH_SIZES = (1, 2, 4)
PLANES = (4, 1025, 128)  # of a chunk


def song(chunk: int) -> np.ndarray:
    """`(2, samples)` of noise, exactly `CHUNKS` long."""
    length = chunk + (CHUNKS - 1) * hop_of(chunk, SeparateSettings().overlap)
    return np.random.default_rng(0).normal(0, 0.1, (2, length)).astype(np.float32)


def separating(separator: Separator) -> Work:
    audio = song(separator.model.chunk_samples)
    separator.separate(audio[:, :RATE], RATE)
    return partial(separator.separate, audio, RATE)


def at_its_best(network: Callable[[int], Callable[[torch.Tensor], torch.Tensor]]) -> Work:
    """A peer with the batch size at which it is fastest. `network` makes its network for a batch size."""
    best = (math.inf, 0, None)
    for size in BATCH_SIZES:
        run = network(size)
        planes = torch.randn(size, *PLANES)
        with torch.inference_mode():
            run(planes)  # ONNX Runtime plans its memory from the first run
            best = min(best, (timed(partial(run, planes)) / size, size, run))
    _, size, run = best
    model = plain_model()
    # The warm-up is one chunk, and a graph takes only whole batches.
    model.network.forward = lambda x: run(x if len(x) == size else x.expand(size, -1, -1, -1))[: len(x)]
    separator = Separator(model, SeparateSettings(backend="eager"), "cpu")
    separator._batch_size = lambda: size  # svs's limit for a CPU would have each chunk fill a whole batch
    return separating(separator)


def eager() -> Work:
    return at_its_best(lambda size: plain_model().eval().network)


def onnx_runtime() -> Work:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    def network(size: int) -> Callable[[torch.Tensor], torch.Tensor]:
        options = onnxruntime.SessionOptions()  # all optimisations are on by default
        options.intra_op_num_threads = torch.get_num_threads()
        example = torch.zeros(size, *PLANES)
        with quiet_onnx_exporter():
            program = torch.onnx.export(
                plain_model().eval().network, (example,), input_names=["input"], verbose=False
            )
        graph = program.model_proto.SerializeToString()
        session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        return lambda x: torch.from_numpy(session.run(None, {"input": x.numpy()})[0])

    return at_its_best(network)


def ours(**settings: str) -> Work:
    return separating(Separator(our_model(), SeparateSettings(**settings), "cpu"))


def in_int8() -> Work:
    """The ranges do not affect the timing. `svs models quantize` measures them, and what they cost in SDR."""
    model = our_model()
    model.int8_ranges = {name: [-4.0, 4.0] for name in quantizable_layers(fold_batch_norms(model))}
    return separating(Separator(model, SeparateSettings(backend="openvino"), "cpu"))


def first_song(folder: Path, backend: str) -> float:
    """The whole command, in an empty workspace."""
    command = [sys.executable, "-m", "svs", "separate", "song.wav", "--model", "model", "--backend", backend]
    environment = os.environ | {"SVS_WORKSPACE": tempfile.mkdtemp(dir=folder)}
    return timed(
        partial(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
    )


def measure(rounds: int) -> tuple[list[Row], list[str]]:
    contenders = {"svs": ours, "int8": in_int8, "torch": partial(ours, backend="torch")}
    took = take_turns({"eager": eager, "onnx": onnx_runtime, **contenders}, rounds)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model = our_model()
        save_model(model, folder / "model")
        audio = song(model.chunk_samples)
        soundfile.write(folder / "song.wav", audio.T, RATE)
        cold = [first_song(folder, backend) for backend in ("eager", "auto") * rounds]
    work = f"Separate {audio.shape[1] / RATE:.0f} s, `tfc-tdf-7`"
    return [
        Row(work, "Eager fp32 PyTorch", took["eager"], took["svs"]),
        Row("", "ONNX Runtime fp32", took["onnx"], took["svs"]),
        Row("The same in int8", "ONNX Runtime fp32", took["onnx"], took["int8"]),
        Row("The same with `--backend torch`", "Eager fp32 PyTorch", took["eager"], took["torch"]),
        Row("The whole `svs separate`, with nothing cached", "`--backend eager`", cold[0::2], cold[1::2]),
    ], []


if __name__ == "__main__":
    print_table(*measure(rounds=3))

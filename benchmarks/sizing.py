"""The sizing in docs/figures.md: work and bytes are measured here, and a cluster's times are derived.

Run `python benchmarks/sizing.py`. It takes about a minute of one core, and needs no GPU.
"""

import logging
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from svs.data.versions.index import open_version
from svs.environment import configure_process
from svs.settings import Settings
from svs.steps.configure import configure
from svs.steps.prepare import prepare
from svs.storage.shared_file import SharedFile
from svs.training.batches import MAX_THREADS
from svs.training.checkpoint import TrainingState, save_checkpoint
from svs.training.job import TrainingJob
from svs.training.learner import Learner
from svs.training.ranks import Ranks
from svs.training.recipe import Recipe
from svs.workspace import Workspace

# Published: the dense bf16 rate and the memory bandwidth of NVIDIA's A100 40 GB, and MUSDB18's length.
PEAK_FLOPS, PEAK_BYTES = 312e12, 1.555e12
MUSDB_SECONDS = 10 * 3600
# Assumed.
EFFICIENCY = 0.5  # of either peak
BUCKET_BYTES = 200e6  # a second, to one node
DISK_READS = 15_000  # a second, of 64 KiB
LINK_BYTES = {"within": 100e9, "between": 5e9}  # a second, for the GPUs of one node and for nodes
HOP_SECONDS = {"within": 20e-6, "between": 100e-6}  # one collective operation
NODE_GPUS, CACHE_BYTES_A_GPU = 8, 64e9

RATE, SONG_SECONDS, SONGS = 44_100, 12, 3
STEMS = ("vocals", "drums", "bass", "other")


@dataclass(frozen=True)
class Measured:
    chunk_seconds: float
    flops: float  # forwards and backwards, for one chunk
    moved: float  # the bytes that those operations read and write
    norms: int  # batch norms, each of which exchanges statistics forwards and backwards
    gradient: int
    checkpoint: int
    corpus_rate: float  # bytes for a second of song
    decode_rate: float  # core seconds for a second of song
    draw_seconds: float  # core seconds to draw one remixed chunk


class Traffic(TorchDispatchMode):
    """Counts the tensors of every operation but views, as unfused kernels read and write them."""

    moved = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if not func.is_view:
            tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
            self.moved += sum(tensor.numel() * tensor.element_size() for tensor in tensors)
        return result


def write_songs(folder: Path) -> None:
    """Noise in MUSDB18-HQ's form: what a song holds changes neither its size nor the work."""
    rng = np.random.default_rng(0)
    for song in range(SONGS):
        (place := folder / "train" / str(song)).mkdir(parents=True)
        stems = rng.integers(-4000, 4000, (len(STEMS), SONG_SECONDS * RATE, 2), dtype=np.int16)
        mixture = stems.sum(0, dtype=np.int16) + rng.integers(-2, 3, stems.shape[1:], dtype=np.int16)
        for name, samples in zip([*STEMS, "mixture"], [*stems, mixture], strict=True):
            soundfile.write(place / f"{name}.wav", samples, RATE)


def measure(workspace: Workspace, settings: Settings, source: Path) -> Measured:
    write_songs(source)
    import dvc.repo  # noqa: F401 - its import is no part of decoding

    started = time.process_time()
    corpus = open_version(workspace, prepare(workspace, settings).version)
    decoding, seconds = time.process_time() - started, SONGS * SONG_SECONDS
    job = TrainingJob.of(workspace, settings.job, corpus)
    started = time.process_time()
    batches = [job.sampler.batch(step, [0]) for step in range(200)]
    drawing = (time.process_time() - started) / len(batches)

    learner = Learner(job.model, Recipe.of(settings.train), Ranks(torch.device("cpu")))
    with FlopCounterMode(display=False) as flops, Traffic() as traffic:
        learner.step([tuple(map(torch.from_numpy, batches[0]))], settings.train.learning_rate, 0)
    best = {name: tensor.clone() for name, tensor in job.model.state_dict().items()}
    save_checkpoint(
        file := SharedFile(source / "checkpoint"), TrainingState(), learner.tensors() | {"best": best}
    )
    return Measured(
        chunk_seconds=job.model.chunk_samples / RATE,
        flops=flops.get_total_flops(),
        moved=traffic.moved,
        norms=sum(isinstance(part, torch.nn.modules.batchnorm._BatchNorm) for part in job.model.modules()),
        gradient=4 * job.model.count_parameters(),
        checkpoint=file.path.stat().st_size,
        corpus_rate=sum((corpus.folder / song.file).stat().st_size for song in corpus.songs()) / seconds,
        decode_rate=decoding / seconds,
        draw_seconds=drawing,
    )


def row(unit: Measured, settings: Settings, scale: int, gpus: int) -> list[str]:
    """Each GPU keeps the profile's batch, and `scale` times the data gets `scale` times the chunks."""
    batch, nodes = settings.train.batch_size, -(-gpus // NODE_GPUS)
    steps = settings.train.steps * scale / gpus
    corpus = unit.corpus_rate * MUSDB_SECONDS * scale
    link, ring = "within" if nodes == 1 else "between", 2 * (gpus - 1) / gpus * unit.gradient
    missed = max(0.0, 1 - CACHE_BYTES_A_GPU * gpus / nodes / corpus)
    reads = len(STEMS) * 2 * np.ceil(unit.chunk_seconds * RATE * 2 / 2**16) * batch * gpus / nodes
    compute = {"GPU arithmetic": unit.flops / PEAK_FLOPS, "GPU memory traffic": unit.moved / PEAK_BYTES}
    limit = max(compute, key=compute.__getitem__)
    parts = {  # of a step, one after another
        limit: batch * compute[limit] / EFFICIENCY,
        "waiting for chunks": max(
            0.0, batch * (unit.draw_seconds / MAX_THREADS - compute[limit] / EFFICIENCY)
        ),
        "disk reads": missed * reads / DISK_READS,
        "exchanges": (gpus > 1) * (ring / LINK_BYTES[link] + (2 * unit.norms + 1) * HOP_SECONDS[link]),
    }
    step, pull = sum(parts.values()), corpus / BUCKET_BYTES
    totals = {name: seconds * steps for name, seconds in parts.items()} | {"pulling the corpus": pull}
    first, second = sorted(totals, key=totals.__getitem__, reverse=True)[:2]
    checkpoints = step * steps / settings.train.checkpoint_seconds * unit.checkpoint
    return [
        f"{scale}×",
        f"{gpus} ({nodes})",
        f"{step * 1e3:.0f} ms",
        duration(step * steps),
        duration(pull),
        size(corpus),
        size(corpus * nodes + checkpoints),
        size(ring * steps) if gpus > 1 else "–",
        *(f"{name} ({totals[name] / sum(totals.values()):.0%})" for name in (first, second)),
    ]


def size(count: float) -> str:
    power = min(int(np.log10(count) // 3), 4)
    return f"{count / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB'][power]}"


def duration(seconds: float) -> str:
    unit, length = next(
        pair for pair in (("days", 86_400), ("h", 3600), ("min", 1)) if seconds >= 2 * pair[1]
    )
    return f"{seconds / (60 if unit == 'min' else length):.3g} {unit}"


def show(headings: list[str], rows: list[list[str]]) -> None:
    print(*(f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *rows]), "", sep="\n")


def main() -> None:
    logging.getLogger("svs").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    for service in ("SVS_BUCKET", "SVS_DATABASE_URL"):  # keep the test noise out of shared stores
        os.environ.pop(service, None)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "stems")
        flags = {"data.source": str(source), "train.precision": "bf16", "device": "cpu"}
        settings = configure(profile="musdb18-unet", flags=flags).settings
        unit = measure(Workspace(Path(folder, "workspace")), settings, source)
    facts = {
        f"Arithmetic to train on one chunk of {unit.chunk_seconds:.1f} s": f"{unit.flops / 1e9:.0f} GFLOP",
        "Bytes that its operations read and write, in bf16": size(unit.moved),
        "Batch norms": str(unit.norms),
        "Gradient": size(unit.gradient),
        "Checkpoint": size(unit.checkpoint),
        "Corpus, for an hour of four stereo stems and their mixture": size(unit.corpus_rate * 3600),
        "Preparing that hour from WAV": f"{unit.decode_rate * 3600:.0f} core seconds",
        "Drawing one remixed chunk from the page cache": f"{unit.draw_seconds * 1e3:.1f} core ms",
    }
    show(["Measured", ""], [list(pair) for pair in facts.items()])
    headings = ["Data", "GPUs (nodes)", "Step", "Training", "Pull", "Disk a node", "Bucket traffic"]
    rows = [row(unit, settings, scale, gpus) for scale in (1, 100) for gpus in (1, 8, 64)]
    show([*headings, "Gradients a GPU", "First bottleneck", "Second"], rows)


if __name__ == "__main__":
    configure_process()
    main()

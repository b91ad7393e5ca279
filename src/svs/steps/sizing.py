"""What a run will need, estimated from its plan and without its songs: memory, cores, disk and hours."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.factory import build_without_weights
from svs.models.new_stems import with_stems
from svs.plan import effective_settings
from svs.registry.reference import open_start
from svs.resources import total_memory
from svs.separation.device import DTYPES, pick_device, pick_precision
from svs.settings import Settings, StrictModel
from svs.settings.layers import with_overrides
from svs.settings.schema import JobSettings
from svs.steps.expected_data import expected_corpus_bytes, expected_signature
from svs.training.batches import PREFETCHED
from svs.training.execution import MemoryModel, Split
from svs.training.fine_tuning import ALL_STEMS, needs_new_stems
from svs.training.hardware import (
    CARDS,
    GIB,
    Card,
    Speed,
    card_named,
    card_of,
    device_memory,
    device_name,
    measure_speed,
    usable_gpus,
)
from svs.training.speedups import compiling_pays
from svs.training.step_time import step_seconds
from svs.workspace import Workspace

GPU_PROCESS_BYTES = 3 * GIB  # Python with CUDA's libraries, and the compiler's workers
VALIDATION_BYTES = GIB  # for each stem, and the mixture: a ten-minute stereo song, and its scoring
LAUNCHER_BYTES = 2 * GIB  # Python with PyTorch, MLflow and DVC
LAUNCHER_MODELS = 4  # the initial weights, the best ones, and a copy of each while it is hashed or written
LOADER_SAMPLES_A_SECOND = 1e8  # of mixtures, on one core: benchmarks/loader.py measures five times this
PRESET_PARAMETERS = 250_000_000  # more than the largest has


class TrainingNeeds(StrictModel):
    """Of one training. Memory and cores are for each machine."""

    fits: bool
    parameters: int
    precision: str
    teraflops_a_step: float
    micro_batch: int
    gradient_checkpointing: bool
    peak_gpu_gib: float | None  # of tensors, on each GPU; None on a CPU
    host_gib: float  # at its worst, which is a resume or a checkpoint that is being written
    cpus: int
    checkpoint_gib: float
    step_seconds: float
    steps: int
    hours: float


class RunNeeds(TrainingNeeds):
    """The training's, but that `fits` and `hours` count the search too."""

    estimated: bool = True
    device: str
    device_gib: float
    gpus: int
    nodes: int
    launcher_gib: float
    disk_gib: float
    disk_has_songs: bool  # False where their size is not known
    training_hours: float
    search_hours: float
    largest_trial: TrainingNeeds | None


@dataclass(frozen=True)
class Hardware:
    """`processes` devices on each of `nodes` machines: this machine's own, or else a kind of card."""

    device: torch.device | Card
    processes: int = 1
    nodes: int = 1
    # Measuring a GPU takes some of its memory until the process ends, which a run that it starts would lack.
    may_measure_gpu: bool = True

    @classmethod
    def local(cls, settings: JobSettings) -> Self:
        processes = settings.distributed.processes or max(usable_gpus(settings.device), 1)
        return cls(pick_device(settings.device), processes)

    @classmethod
    def rented(cls, settings: JobSettings, card: Card | None = None) -> Self:
        """The TrainJob's nodes. Their card is `distributed.gpu_type`, or else `card`."""
        distributed = settings.distributed
        card = card_named(distributed.gpu_type) if distributed.gpu_type else card
        assert card
        return cls(card, distributed.processes or distributed.gpus or 1, distributed.nodes)

    @property
    def on_gpu(self) -> bool:
        return isinstance(self.device, Card) or self.device.type == "cuda"

    @property
    def name(self) -> str:
        return self.device.name if isinstance(self.device, Card) else device_name(self.device)

    @property
    def memory(self) -> float:
        """The bytes for each process."""
        if isinstance(self.device, Card):
            return self.device.memory_gib * GIB
        return device_memory(self.device) / (1 if self.on_gpu else self.processes)

    @property
    def has_known_speed(self) -> bool:
        if isinstance(self.device, Card) or not self.on_gpu:
            return True
        return self.may_measure_gpu or card_of(self.device) is not None

    def precision(self, name: str) -> torch.dtype:
        return (
            self.device.precision(name)
            if isinstance(self.device, Card)
            else pick_precision(name, self.device)
        )

    def speed(self, precision: torch.dtype) -> Speed:
        """Of each process. Where it is not known, that of the slowest card."""
        if isinstance(self.device, Card):
            return self.device.speed(precision)
        if not self.has_known_speed:
            return CARDS["t4"].speed(precision)
        card = card_of(self.device) if self.on_gpu else None
        if card:
            return card.speed(precision)
        whole = measure_speed(self.device, precision)
        sharing = 1 if self.on_gpu else self.processes
        return Speed(whole.operations / sharing, whole.fp32_operations / sharing, whole.bytes / sharing)

    def memory_model(self, settings: JobSettings, model: SeparationModel[Any]) -> MemoryModel:
        # As in a run, GPUs that no chunk of the batch is left for stay idle.
        ranks = min(self.processes * self.nodes, settings.train.batch_size)
        return MemoryModel(settings, model, ranks, self.precision(settings.train.precision), self.on_gpu)


def size_run(workspace: Workspace, requested: Settings, hardware: Hardware) -> RunNeeds:
    start = open_start(workspace, requested)
    training = size_training(*outline(requested, start), hardware)
    trials = _size_trials(requested, start, hardware) if requested.searches else []
    search_hours = _search_hours(requested, trials, hardware)
    checkpoints = 2 * training.checkpoint_gib  # the old one stays until the new one is whole
    if trials:
        kept = 1 + _workers(requested, hardware)
        checkpoints = max(checkpoints, 2 * kept * max(trial.checkpoint_gib for trial in trials))
    songs = expected_corpus_bytes(requested.data)
    totals: dict[str, Any] = {
        "fits": training.fits and all(trial.fits for trial in trials),
        "hours": training.hours + search_hours,
    }
    return RunNeeds(
        **(dict(training) | totals),
        device=hardware.name,
        device_gib=hardware.memory / GIB,
        gpus=hardware.processes if hardware.on_gpu else 0,
        nodes=hardware.nodes,
        launcher_gib=launcher_gib(training.parameters),
        disk_gib=checkpoints + (songs or 0) / GIB,
        disk_has_songs=songs is not None,
        training_hours=training.hours,
        search_hours=search_hours,
        largest_trial=max(trials, key=lambda trial: trial.teraflops_a_step, default=None),
    )


def size_training(settings: JobSettings, model: SeparationModel[Any], hardware: Hardware) -> TrainingNeeds:
    """`settings` are a plan's effective ones, and `model` need have no weights."""
    train = settings.train
    needs = hardware.memory_model(settings, model)
    precision = hardware.precision(train.precision)
    split = needs.choose(hardware.memory)
    operations = needs.cost(split).operations.total()
    device = torch.device("cuda") if isinstance(hardware.device, Card) else hardware.device
    compiles = compiling_pays(
        train, device, model, step_operations=needs.chunks * operations * hardware.on_gpu
    )
    seconds = step_seconds(needs, split, hardware.speed(precision), precision, compiles)
    total = min(seconds * (train.steps or math.inf), 60 * (train.minutes or math.inf))
    processes = min(hardware.processes, train.batch_size)
    host = _host_bytes(needs, split, processes)
    fits_host = isinstance(hardware.device, Card) or not hardware.on_gpu or host <= total_memory()
    return TrainingNeeds(
        fits=needs.fits(split, hardware.memory) and fits_host,
        parameters=model.count_parameters(),
        precision=next(name for name, dtype in DTYPES.items() if dtype == precision),
        teraflops_a_step=train.batch_size * operations / 1e12,
        micro_batch=needs.micro_batch(split),
        gradient_checkpointing=split.gradient_checkpointing,
        peak_gpu_gib=needs.peak(split) / GIB if hardware.on_gpu else None,
        host_gib=host / GIB,
        cpus=_cores(needs, seconds, processes) if hardware.on_gpu else torch.get_num_threads(),
        checkpoint_gib=needs.checkpoint_bytes(split) / GIB,
        step_seconds=seconds,
        steps=round(total / seconds),
        hours=total / 3600,
    )


def describe_hours(hours: float) -> str:
    if hours >= 48:
        return f"{hours / 24:,.1f} days" if hours < 24 * 100 else f"{hours / 24:,.0f} days"
    if hours >= 1.5:
        return f"{hours:.1f} hours"
    return f"{hours * 60:.0f} minutes" if hours * 60 >= 1.5 else f"{hours * 3600:.0f} seconds"


def outline(
    requested: Settings, start: SeparationModel[Any] | None, params: dict[str, Any] | None = None
) -> tuple[JobSettings, SeparationModel[Any]]:
    """A plan's settings and its model, which has no weights unless it is the starting one."""
    settings = effective_settings(requested, start, params or {})
    if start is None:
        return settings.job, build_without_weights(settings.model, expected_signature(settings))
    if settings.stems != ALL_STEMS and needs_new_stems(settings.stems, start.signature):
        start = with_stems(start, start.signature.model_copy(update={"stems": settings.stems}))
    return settings.job, start


def _size_trials(
    requested: Settings, start: SeparationModel[Any] | None, hardware: Hardware
) -> list[TrainingNeeds]:
    """Those of the largest trial of each kind. A trial has one device."""
    from svs.search.space import SearchSpace  # the light installation has no Optuna
    from svs.search.study import trial_settings

    as_trial = with_overrides(requested, {"train": trial_settings(requested.study).train.model_dump()})
    one_device = replace(hardware, processes=1, nodes=1)
    trials = []
    for kind in SearchSpace.of(requested.study).largest_of_each_kind():
        for params in kind:
            try:
                settings, model = outline(as_trial, start, params)
            except UserError:  # it cannot be built, so the search would leave it out
                continue
            trials.append(size_training(settings, model, one_device))
            break
    return trials


def _workers(requested: Settings, hardware: Hardware) -> int:
    return requested.search.workers or (hardware.processes * hardware.nodes if hardware.on_gpu else 1)


def _search_hours(requested: Settings, trials: list[TrainingNeeds], hardware: Hardware) -> float:
    """Of a fixed search, as if each trial were the largest of its kind, and none were pruned."""
    search = requested.search
    if not trials:
        return 0.0
    if search.total_minutes:
        return search.total_minutes / 60
    devices = (
        min(_workers(requested, hardware), hardware.processes * hardware.nodes) if hardware.on_gpu else 1
    )
    hours = [trial.hours for trial in trials]
    return max(search.trials * sum(hours) / len(hours) / devices, *hours)


def _host_bytes(needs: MemoryModel, split: Split, processes: int) -> float:
    if not needs.on_gpu:
        return processes * needs.peak(split)
    validation = VALIDATION_BYTES * (1 + len(needs.model.signature.stems))
    # A rank has the weights until they are on its GPU, and the batches that are drawn ahead.
    rank = GPU_PROCESS_BYTES + needs.weights + (PREFETCHED + 2) * needs.batch_bytes + validation
    # The main one also has the best weights, and the copy of the rest that it is writing.
    return processes * rank + needs.weights + needs.checkpoint_bytes(split)


def _cores(needs: MemoryModel, step_seconds: float, processes: int) -> int:
    """For each GPU, one core launches its kernels and the others draw its batches."""
    samples = needs.chunks * needs.model.signature.channels * needs.model.training_samples
    return processes * (1 + math.ceil(samples / step_seconds / LOADER_SAMPLES_A_SECOND))


def launcher_gib(parameters: int) -> float:
    """A search or a schedule may choose another model, so there is room for any preset."""
    return (LAUNCHER_BYTES + LAUNCHER_MODELS * 4 * max(parameters, PRESET_PARAMETERS)) / GIB

"""What a run will need, estimated from its plan and without its songs: memory, cores, disk and hours.

`svs plan` shows them. They also size a TrainJob and its launcher, and stop a run that cannot fit.
"""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.factory import build_without_weights
from svs.plan import effective_settings
from svs.registry.reference import open_start
from svs.resources import total_memory
from svs.separation.device import DTYPES, pick_device, pick_precision
from svs.settings import Settings, StrictModel
from svs.settings.layers import with_overrides
from svs.settings.schema import Backend, JobSettings
from svs.steps.expected_data import expected_corpus_bytes, expected_signature
from svs.training.batches import PREFETCHED
from svs.training.execution import MemoryModel, Split
from svs.training.hardware import (
    CARDS,
    GIB,
    Card,
    Speed,
    card_named,
    device_memory,
    device_name,
    measure_speed,
    usable_gpus,
)
from svs.training.speedups import compiling_pays
from svs.training.step_time import step_seconds
from svs.workspace import Workspace

log = logging.getLogger(__name__)

GPU_PROCESS_BYTES = 3 * GIB  # Python with CUDA's libraries, and the compiler's workers
VALIDATION_BYTES = GIB  # for each stem, and the mixture: a ten-minute stereo song, and its scoring
LAUNCHER_BYTES = 2 * GIB  # Python with PyTorch, MLflow and DVC
LAUNCHER_MODELS = 4  # the initial weights, the best ones, and a copy of each while it is hashed or written
LOADER_SAMPLES_A_SECOND = 1e8  # of mixtures, on one core: half of what benchmarks/loader.py measures
PRESET_PARAMETERS = 250_000_000  # more than the largest has
CPU_NODE = {"distributed.cpus": 4, "distributed.memory_gb": 16}
LONG_HOURS = 24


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

    def precision(self, name: str) -> torch.dtype:
        return (
            self.device.precision(name)
            if isinstance(self.device, Card)
            else pick_precision(name, self.device)
        )

    def speed(self, precision: torch.dtype) -> Speed:
        """Of each process."""
        if isinstance(self.device, Card):
            return self.device.speed(precision)
        whole = measure_speed(self.device, precision)
        sharing = 1 if self.on_gpu else self.processes
        return Speed(whole.operations / sharing, whole.fp32_operations / sharing, whole.bytes / sharing)

    def memory_model(self, settings: JobSettings, model: SeparationModel[Any]) -> MemoryModel:
        # As in a run, GPUs that no chunk of the batch is left for stay idle.
        ranks = min(self.processes * self.nodes, settings.train.batch_size)
        return MemoryModel(settings, model, ranks, self.precision(settings.train.precision), self.on_gpu)


def size_run(workspace: Workspace, requested: Settings, hardware: Hardware) -> RunNeeds:
    start = open_start(workspace, requested)
    training = size_training(*_outline(requested, start), hardware)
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
        launcher_gib=_launcher_gib(training.parameters),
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


def check_fits(requested: Settings, backend: Backend = "local") -> None:
    """Refuse a training that its hardware cannot hold, and warn of one that a CPU would take days over."""
    known = _without_opening(requested, backend)
    if known is None:
        return
    settings, model, hardware = known
    lacks_gpu = settings.distributed.gpus > 0 and not hardware.on_gpu
    if not lacks_gpu and hardware.memory_model(settings, model).surely_fits(hardware.memory):
        return
    needs = size_training(settings, model, hardware)
    if not needs.fits:
        raise UserError(does_not_fit(needs, hardware))
    if not hardware.on_gpu and (lacks_gpu or needs.hours > LONG_HOURS):
        length = describe_hours(needs.hours)
        outcome = (
            f"take about {length}" if settings.train.steps else f"make only {needs.steps:,} steps in {length}"
        )
        log.warning(
            "Without a GPU, this training would %s. `svs plan --gpu a100-40` says what a GPU would do, and "
            "`--profile cpu` is made for this machine.",
            outcome,
        )


def describe_training(requested: Settings) -> str | None:
    """How the training would run on this machine. It raises if it would not fit, and is None if not known."""
    known = _without_opening(requested, "local")
    if known is None:
        return None
    needs = size_training(*known)
    if not needs.fits:
        raise UserError(does_not_fit(needs, hardware=known[-1]))
    memory = needs.peak_gpu_gib or needs.host_gib
    return f"the training should fit in {memory:.1f} GiB, and take about {describe_hours(needs.hours)}"


def planned_step_seconds(requested: Settings, backend: Backend) -> float | None:
    """None where the hardware or the model is not known yet."""
    known = _without_opening(requested, backend)
    return size_training(*known).step_seconds if known else None


def _without_opening(
    requested: Settings, backend: Backend
) -> tuple[JobSettings, SeparationModel[Any], Hardware] | None:
    """The training and its hardware, if that is known and no starting model would have to be fetched."""
    distributed = requested.distributed
    if requested.train.init or (backend == "kfp" and not (distributed.gpus and distributed.gpu_type)):
        return None
    hardware = Hardware.local(requested.job) if backend == "local" else Hardware.rented(requested.job)
    try:
        return *_outline(requested, None), hardware
    except UserError:  # it suits other songs than the expected ones, or the search has a variant that does
        return None


def does_not_fit(needs: TrainingNeeds, hardware: Hardware) -> str:
    lacks_device_memory = not hardware.on_gpu or needs.host_gib * GIB <= total_memory()
    if isinstance(hardware.device, Card) or lacks_device_memory:
        wanted = needs.peak_gpu_gib or needs.host_gib / hardware.processes
        return (
            f"This training does not fit {hardware.name}. Even one chunk at a time, with gradient "
            f"checkpointing, it needs about {wanted:.1f} GiB and some room beside, of "
            f"{hardware.memory / GIB:.1f} GiB. Use a smaller model, shorter chunks or more memory."
        )
    return (
        f"This training does not fit this machine. Its {hardware.processes} processes need about "
        f"{needs.host_gib:.0f} GiB beside the GPUs, of {total_memory() / GIB:.0f} GiB. "
        "Lower distributed.processes."
    )


def with_node_sizes(settings: JobSettings, model: SeparationModel[Any]) -> JobSettings:
    """With the cores and memory of a TrainJob's nodes, where the user gave none.

    Where the card is not named they suit the fastest, which asks most of the loader.
    """
    distributed = settings.distributed
    given = {"distributed.cpus": distributed.cpus, "distributed.memory_gb": distributed.memory_gb}
    sizes = CPU_NODE
    if distributed.gpus and None in given.values():
        needs = size_training(settings, model, Hardware.rented(settings, CARDS["h100"]))
        memory_gb = math.ceil(needs.host_gib) + distributed.shared_memory_gb
        sizes = {"distributed.cpus": needs.cpus, "distributed.memory_gb": memory_gb}
    return with_overrides(settings, {path: value or sizes[path] for path, value in given.items()})


def expected_node_sizes(requested: Settings) -> JobSettings:
    """As `with_node_sizes`, before the songs are known. A starting model counts as the settings' own."""
    return with_node_sizes(*_outline(requested, None))


def with_launcher_size(requested: Settings) -> Settings:
    """With the memory of the pod that starts the TrainJob, unless the user gave it."""
    if requested.cluster.train.memory:
        return requested
    parameters = 0
    with suppress(UserError):  # it may suit other songs than the expected ones
        parameters = _outline(requested, None)[1].count_parameters()
    return with_overrides(requested, {"cluster.train.memory": f"{math.ceil(_launcher_gib(parameters))}Gi"})


def describe_hours(hours: float) -> str:
    if hours >= 48:
        return f"{hours / 24:,.1f} days" if hours < 24 * 100 else f"{hours / 24:,.0f} days"
    if hours >= 1.5:
        return f"{hours:.1f} hours"
    return f"{hours * 60:.0f} minutes" if hours * 60 >= 1.5 else f"{hours * 3600:.0f} seconds"


def _outline(
    requested: Settings, start: SeparationModel[Any] | None, params: dict[str, Any] | None = None
) -> tuple[JobSettings, SeparationModel[Any]]:
    settings = effective_settings(requested, start, params or {})
    return settings.job, start or build_without_weights(settings.model, expected_signature(settings))


def _size_trials(
    requested: Settings, start: SeparationModel[Any] | None, hardware: Hardware
) -> list[TrainingNeeds]:
    """Those of the largest trial of each kind. A trial has one device."""
    from svs.search.space import SearchSpace  # the light installation has no Optuna
    from svs.search.study import trial_settings

    trials = []
    for kind in SearchSpace.of(requested.study).largest_of_each_kind():
        for params in kind:
            try:
                settings, model = _outline(requested, start, params)
            except UserError:  # it cannot be built, so the search would leave it out
                continue
            budget = trial_settings(requested.study).train.model_dump(include={"steps", "minutes"})
            settings = with_overrides(settings, {f"train.{name}": value for name, value in budget.items()})
            trials.append(size_training(settings, model, replace(hardware, processes=1, nodes=1)))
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


def _launcher_gib(parameters: int) -> float:
    """A search or a schedule may choose another model, so there is room for any preset."""
    return (LAUNCHER_BYTES + LAUNCHER_MODELS * 4 * max(parameters, PRESET_PARAMETERS)) / GIB

"""Whether the training that some settings ask for fits its hardware, and how long it takes there."""

import logging
from dataclasses import replace
from typing import Any

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.resources import total_memory
from svs.settings import Settings
from svs.settings.schema import Backend, JobSettings
from svs.steps.sizing import Hardware, TrainingNeeds, describe_hours, outline, size_training
from svs.training.hardware import GIB, Card

log = logging.getLogger(__name__)

LONG_HOURS = 24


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
    settings, model, hardware = known
    needs = size_training(settings, model, replace(hardware, may_measure_gpu=True))
    if not needs.fits:
        raise UserError(does_not_fit(needs, hardware))
    memory = needs.peak_gpu_gib or needs.host_gib
    return f"the training should fit in {memory:.1f} GiB, and take about {describe_hours(needs.hours)}"


def planned_step_seconds(requested: Settings, backend: Backend) -> float | None:
    """None where the hardware or the model is not known yet."""
    known = _without_opening(requested, backend)
    return size_training(*known).step_seconds if known and known[-1].has_known_speed else None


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


def _without_opening(
    requested: Settings, backend: Backend
) -> tuple[JobSettings, SeparationModel[Any], Hardware] | None:
    """The training and its hardware, if that is known and no starting model would have to be fetched."""
    distributed = requested.distributed
    if requested.train.init or (backend == "kfp" and not (distributed.gpus and distributed.gpu_type)):
        return None
    hardware = Hardware.local(requested.job) if backend == "local" else Hardware.rented(requested.job)
    try:
        return *outline(requested, None), replace(hardware, may_measure_gpu=False)
    except UserError:  # it suits other songs than the expected ones, or the search has a variant that does
        return None

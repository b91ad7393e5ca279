"""The cores and memory of a TrainJob's nodes and of its launcher, where the user gave none."""

import math
from contextlib import suppress
from typing import Any

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.settings.schema import JobSettings
from svs.steps.sizing import Hardware, launcher_gib, outline, size_training
from svs.training.hardware import CARDS

CPU_NODE = {"distributed.cpus": 4, "distributed.memory_gb": 16}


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
    return with_node_sizes(*outline(requested, None))


def with_launcher_size(requested: Settings) -> Settings:
    """With the memory of the pod that starts the TrainJob, unless the user gave it."""
    if requested.cluster.train.memory:
        return requested
    parameters = 0
    with suppress(UserError):  # it may suit other songs than the expected ones
        parameters = outline(requested, None)[1].count_parameters()
    return with_overrides(requested, {"cluster.train.memory": f"{math.ceil(launcher_gib(parameters))}Gi"})

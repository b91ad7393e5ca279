"""The Kubeflow Trainer `TrainJob` for a training. The services' addresses and secrets are the runtime's."""

import re
from typing import Any

from svs.cluster.trainjob_api import API_VERSION, CONTAINER, LABELS, RUN_LABEL
from svs.errors import UserError
from svs.settings.schema import DistributedSettings, fingerprint
from svs.training.distributed.torchrun import NODE
from svs.training.ranks import check_batch_size

MANAGER = "svs.internal/train-step"  # Trainer's webhook wants a domain-prefixed path
EXAMPLE_KEY = "0" * 16  # for a job that is only shown or tried: the real key follows from the data
SPEC_NOTE = "svs/spec"
GPU = "nvidia.com/gpu"
SPOT_TAINTS = ["cloud.google.com/gke-spot", "kubernetes.azure.com/scalesetpriority"]


def processes_per_node(settings: DistributedSettings) -> int:
    return settings.processes or settings.gpus or 1


def check_distribution(settings: DistributedSettings, batch_size: int) -> None:
    check_batch_size(batch_size, settings.nodes * processes_per_node(settings))
    if 0 < settings.gpus < processes_per_node(settings):
        raise UserError("distributed.processes: each needs a GPU. Leave it null, or raise distributed.gpus.")


def trainjob(
    key: str,
    settings: DistributedSettings,
    image: str | None = None,
    run_id: str = "",
    owner: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """It is named after the checkpoint, so a retry finds it and no two jobs write one checkpoint.

    Kubernetes deletes it with its `owner`, a reference to the run's Workflow.
    """
    group = API_VERSION.partition("/")[0]
    spec = {
        "runtimeRef": {"apiGroup": group, "kind": "ClusterTrainingRuntime", "name": settings.runtime},
        "trainer": _trainer(key, settings) | ({"image": image} if image else {}),
        "runtimePatches": [{"manager": MANAGER, "trainingRuntimeSpec": _runtime_patch(_pod(settings))}],
    }
    label = re.sub(r"[^\w.-]", "-", run_id, flags=re.A)[:63].strip("-_.")
    metadata = {
        "name": f"svs-train-{key}",
        "labels": LABELS | ({RUN_LABEL: label} if label else {}),
        "annotations": {SPEC_NOTE: fingerprint(spec)},
    } | ({"ownerReferences": [owner]} if owner else {})
    return {"apiVersion": API_VERSION, "kind": "TrainJob", "metadata": metadata, "spec": spec}


def _trainer(key: str, settings: DistributedSettings) -> dict[str, Any]:
    assert settings.cpus  # the nodes have been sized
    processes = processes_per_node(settings)
    limits = {"memory": f"{settings.memory_gb}Gi"} | ({GPU: str(settings.gpus)} if settings.gpus else {})
    # A node waits for the others well past `start_minutes`, so that the step gives up first and says why.
    rendezvous = f"--rdzv-conf=timeout={round(settings.start_minutes * 120) + 900}"
    return {
        "command": ["torchrun", rendezvous, "-m", NODE],  # Trainer gives it the rest in PET_* variables
        "args": [key],
        "env": [{"name": "OMP_NUM_THREADS", "value": str(max(1, settings.cpus // processes))}],
        "numNodes": settings.nodes,
        "numProcPerNode": processes,
        "resourcesPerNode": {"requests": limits | {"cpu": str(settings.cpus)}, "limits": limits},
    }


def _pod(settings: DistributedSettings) -> dict[str, Any]:
    taints = [
        *settings.tolerations,
        *(SPOT_TAINTS if settings.spot else []),
        *([GPU] if settings.gpus else []),
    ]
    memory = {"medium": "Memory", "sizeLimit": f"{settings.shared_memory_gb}Gi"}
    pod = {
        "containers": [{"name": CONTAINER, "volumeMounts": [{"name": "shm", "mountPath": "/dev/shm"}]}],
        "volumes": [{"name": "shm", "emptyDir": memory}],
    }
    tolerations = [{"key": key, "operator": "Exists"} for key in dict.fromkeys(taints)]
    return pod | ({"tolerations": tolerations} if tolerations else {})


def _runtime_patch(pod: dict[str, Any]) -> dict[str, Any]:
    job = {"name": CONTAINER, "template": {"spec": {"template": {"spec": pod}}}}
    return {"template": {"spec": {"replicatedJobs": [job]}}}

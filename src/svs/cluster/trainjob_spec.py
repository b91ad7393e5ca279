"""The Kubeflow Trainer `TrainJob` for a training. The services' addresses and secrets are the runtime's."""

import os
import re
from typing import Any

from svs.settings.schema import DistributedSettings, fingerprint
from svs.training.torchrun import NODE

GROUP, VERSION, PLURAL = "trainer.kubeflow.org", "v1alpha1", "trainjobs"
CONTAINER = "node"  # Trainer's name for both the replicated job and its container
SPEC_NOTE = "svs/spec"
GPU = "nvidia.com/gpu"
SPOT_TAINTS = ["cloud.google.com/gke-spot", "kubernetes.azure.com/scalesetpriority"]


def processes_a_node(settings: DistributedSettings) -> int:
    return settings.processes or settings.gpus or 1


def trainjob(key: str, settings: DistributedSettings) -> dict[str, Any]:
    """It is named after the checkpoint, so a retry finds it and no two jobs write one checkpoint."""
    spec = {
        "runtimeRef": {"apiGroup": GROUP, "kind": "ClusterTrainingRuntime", "name": settings.runtime},
        "trainer": _trainer(key, settings),
        "runtimePatches": [{"manager": "svs", "trainingRuntimeSpec": _on_nodes(_pod(settings))}],
    }
    labels = {"app.kubernetes.io/managed-by": "svs"}
    if run_id := re.sub(r"[^\w.-]", "-", os.environ.get("SVS_RUN_ID", ""), flags=re.A)[:63].strip("-_."):
        labels["svs/run-id"] = run_id
    metadata = {"name": f"svs-train-{key}", "labels": labels, "annotations": {SPEC_NOTE: fingerprint(spec)}}
    return {"apiVersion": f"{GROUP}/{VERSION}", "kind": "TrainJob", "metadata": metadata, "spec": spec}


def _trainer(key: str, settings: DistributedSettings) -> dict[str, Any]:
    processes = processes_a_node(settings)
    limits = {"memory": f"{settings.memory_gb}Gi"} | ({GPU: str(settings.gpus)} if settings.gpus else {})
    trainer = {
        "command": ["torchrun", "-m", NODE],  # Trainer gives it the rest in PET_* variables
        "args": [key],
        "env": [{"name": "OMP_NUM_THREADS", "value": str(max(1, settings.cpus // processes))}],
        "numNodes": settings.nodes,
        "numProcPerNode": processes,
        "resourcesPerNode": {"requests": limits | {"cpu": str(settings.cpus)}, "limits": limits},
    }
    return trainer | ({"image": image} if (image := os.environ.get("SVS_IMAGE")) else {})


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


def _on_nodes(pod: dict[str, Any]) -> dict[str, Any]:
    job = {"name": CONTAINER, "template": {"spec": {"template": {"spec": pod}}}}
    return {"template": {"spec": {"replicatedJobs": [job]}}}

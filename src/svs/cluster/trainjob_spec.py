"""The Kubeflow Trainer `TrainJob` for a training. The services' addresses and secrets are the runtime's."""

import re
from typing import Any

from svs.cluster import placement
from svs.cluster.trainjob_api import API_VERSION, CONTAINER, LABELS, RUN_LABEL
from svs.errors import UserError
from svs.settings.schema import ClusterSettings, DistributedSettings, fingerprint
from svs.training.distributed.torchrun import NODE
from svs.training.ranks import check_batch_size

MANAGER = "svs.internal/train-step"  # Trainer's webhook wants a domain-prefixed path
EXAMPLE_KEY = "0" * 16  # for a job that is only shown or tried: the real key follows from the data
SPEC_NOTE = "svs/spec"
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
    cluster: ClusterSettings | None = None,
) -> dict[str, Any]:
    """It is named after the checkpoint, so a retry finds it and no two jobs write one checkpoint.

    Kubernetes deletes it with its `owner`, a reference to the run's Workflow.
    """
    cluster = cluster or ClusterSettings()
    labels = placement.labels(cluster.trainjob)
    patch = _runtime_patch(_pod(settings, cluster), labels)
    group = API_VERSION.partition("/")[0]
    spec = {
        "runtimeRef": {"apiGroup": group, "kind": "ClusterTrainingRuntime", "name": settings.runtime},
        "trainer": _trainer(key, settings, cluster) | ({"image": image} if image else {}),
        "runtimePatches": [{"manager": MANAGER, "trainingRuntimeSpec": patch}],
    }
    label = re.sub(r"[^\w.-]", "-", run_id, flags=re.A)[:63].strip("-_.")
    metadata = {
        "name": f"svs-train-{key}",
        "labels": labels | LABELS | ({RUN_LABEL: label} if label else {}),
        "annotations": {SPEC_NOTE: fingerprint(spec)},
    } | ({"ownerReferences": [owner]} if owner else {})
    return {"apiVersion": API_VERSION, "kind": "TrainJob", "metadata": metadata, "spec": spec}


def _trainer(key: str, settings: DistributedSettings, cluster: ClusterSettings) -> dict[str, Any]:
    assert settings.cpus  # the nodes have been sized
    processes = processes_per_node(settings)
    limits = {"memory": f"{settings.memory_gb}Gi"}
    if settings.gpus:
        limits[cluster.gpu_resource] = str(settings.gpus)
    threads = {"name": "OMP_NUM_THREADS", "value": str(max(1, settings.cpus // processes))}
    # A node waits for the others well past `start_minutes`, so that the step gives up first and says why.
    rendezvous = f"--rdzv-conf=timeout={round(settings.start_minutes * 120) + 900}"
    return {
        "command": ["torchrun", rendezvous, "-m", NODE],  # Trainer gives it the rest in PET_* variables
        "args": [key],
        "env": [threads, *_users_environment(cluster)],
        "numNodes": settings.nodes,
        "numProcPerNode": processes,
        "resourcesPerNode": {"requests": limits | {"cpu": str(settings.cpus)}, "limits": limits},
    }


def _users_environment(cluster: ClusterSettings) -> list[dict[str, Any]]:
    plain = [
        {"name": name, "value": value.replace("$", "$$")}  # or Kubernetes would expand "$(NAME)"
        for name, value in placement.variables(cluster).items()
    ]
    secret = [
        {"name": name, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}}
        for name, (secret, key) in placement.secret_variables(cluster).items()
    ]
    return [*plain, *secret]


def _pod(settings: DistributedSettings, cluster: ClusterSettings) -> dict[str, Any]:
    taints = [
        *settings.tolerations,
        *(SPOT_TAINTS if settings.spot else []),
        *([cluster.gpu_resource] if settings.gpus else []),
    ]
    tolerations = [{"key": key, "operator": "Exists"} for key in dict.fromkeys(taints)]
    memory = {"medium": "Memory", "sizeLimit": f"{settings.shared_memory_gb}Gi"}
    volumes = [{"name": "shm", "emptyDir": memory}]
    mounts = [{"name": "shm", "mountPath": "/dev/shm"}]
    config_map = placement.ca_config_map(cluster)
    if config_map:
        volumes.append({"name": "ca-bundle", "configMap": {"name": config_map}})
        mounts.append({"name": "ca-bundle", "mountPath": placement.CA_FOLDER})
    pod = {
        "containers": [{"name": CONTAINER, "volumeMounts": mounts}],
        "volumes": volumes,
        "tolerations": tolerations + placement.tolerations(cluster.trainjob),
        "nodeSelector": placement.node_selector(cluster.trainjob),
        "imagePullSecrets": [{"name": name} for name in cluster.pull_secrets],
    }
    return {field: value for field, value in pod.items() if value}


def _runtime_patch(pod: dict[str, Any], labels: dict[str, str]) -> dict[str, Any]:
    template = {"spec": pod}
    # Kueue admits the job as a whole, so its labels stay on that.
    pod_labels = {key: value for key, value in labels.items() if not key.startswith(placement.KUEUE)}
    if pod_labels:
        template["metadata"] = {"labels": pod_labels}
    job = {"name": CONTAINER, "template": {"spec": {"template": template}}}
    return {"template": {"spec": {"replicatedJobs": [job]}}}

"""A step's pod on Kubernetes: image, resources, scratch disk, retries and service addresses."""

import os

from kfp import dsl, kubernetes

from svs.settings.schema import ClusterSettings, LauncherSettings, PodSettings

CONFIG_MAP = "svs-services"
SECRET = "svs-secrets"
ADDRESSES = ("MLFLOW_TRACKING_URI", "SVS_BUCKET", "STORAGE_EMULATOR_HOST", "NO_GCE_CHECK")
SECRETS = (
    "SVS_DATABASE_URL",
    "SVS_STUDY_URL",
    "SVS_TOKEN",
    "SVS_WEBHOOK_KEY",
    "MLFLOW_TRACKING_USERNAME",
    "MLFLOW_TRACKING_PASSWORD",
)
SCRATCH = "/scratch"
THREADS = "svs/threads"
GPU = "nvidia.com/gpu"
USER = 10001  # the image's

# Argo counts this from a step's first attempt, and then kills a retry that is still running.
RETRY_WINDOW = f"{365 * 24}h"

# KFP's cache key includes a pod's literal environment, so what differs between runs is read off the pod.
POD_FIELDS = {
    "SVS_RUN_ID": "metadata.labels['pipeline/runid']",
    "SVS_NAMESPACE": "metadata.namespace",
    "OMP_NUM_THREADS": f"metadata.annotations['{THREADS}']",
}


def image_of(cluster: ClusterSettings) -> str:
    return cluster.image or os.environ.get("SVS_IMAGE") or "svs:latest"


def uses_cache(cluster: ClusterSettings) -> bool:
    """KFP caches by image name, so with `latest` it would return the results of older code."""
    _, _, tag = image_of(cluster).rpartition("/")[2].partition(":")
    return cluster.cache and tag not in ("", "latest")


def configure_pod(task: dsl.PipelineTask, cluster: ClusterSettings) -> None:
    step = task.component_spec.name
    task.set_container_image(image_of(cluster))
    if not uses_cache(cluster):
        task.set_caching_options(False)
    if step != "finish":  # it fails whenever the run has
        # KFP's default policy retries a lost pod, but no crash. The delay does not grow, because a user's
        # mistake has to use up the retries before the run can end.
        task.set_retry(
            cluster.retries,
            backoff_duration="30s",
            backoff_factor=1,
            backoff_max_duration=RETRY_WINDOW,
            policy="Always",
        )
    # KFP sets the rest of what the Pod Security Standard `restricted` asks for.
    kubernetes.set_security_context(task, run_as_user=USER, run_as_group=USER, run_as_non_root=True)
    sizes = {"register": cluster.promote, "finish": PodSettings(cpus=0.25, memory="512Mi")}
    _set_resources(task, sizes.get(step) or getattr(cluster, step))
    kubernetes.empty_dir_mount(task, "scratch", SCRATCH, size_limit=cluster.scratch)
    kubernetes.add_pod_label(task, "app.kubernetes.io/part-of", "svs")
    _set_environment(task, cluster, step)


def _set_resources(task: dsl.PipelineTask, pod: PodSettings | LauncherSettings) -> None:
    task.set_cpu_request(f"{max(round(pod.cpus * 1000), 1)}m")
    assert pod.memory  # the launcher has been sized
    task.set_memory_request(pod.memory).set_memory_limit(pod.memory)
    # By default, PyTorch starts a thread for each core of the node.
    kubernetes.add_pod_annotation(task, THREADS, str(max(int(pod.cpus), 1)))
    if pod.gpus:
        task.set_accelerator_type(GPU).set_accelerator_limit(pod.gpus)
        kubernetes.add_toleration(task, GPU, "Exists", effect="NoSchedule")


def _set_environment(task: dsl.PipelineTask, cluster: ClusterSettings, step: str) -> None:
    literal = {"SVS_BACKEND": "kfp", "SVS_WORKSPACE": f"{SCRATCH}/workspace", "TMPDIR": SCRATCH}
    if step == "train":
        literal |= {"SVS_TRAINJOB": "1", "SVS_IMAGE": image_of(cluster)}
    for name, value in literal.items():
        task.set_env_variable(name, value)
    for name, path in POD_FIELDS.items():
        kubernetes.use_field_path_as_env(task, name, path)
    # Optional, because a pod that lacks a key would never start. The step reports what is missing.
    kubernetes.use_config_map_as_env(task, CONFIG_MAP, {key: key for key in ADDRESSES}, optional=True)
    kubernetes.use_secret_as_env(task, SECRET, {key: key for key in SECRETS}, optional=True)

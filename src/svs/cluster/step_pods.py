"""A step's pod on Kubernetes: image, resources, placement, scratch disk, retries and service addresses."""

import os

from kfp import dsl, kubernetes

from svs.cluster import placement, releases
from svs.cluster.waiting import START_MINUTES, STEP
from svs.settings.schema import ClusterSettings, LauncherSettings, PodSettings

CONFIG_MAP = "svs-services"
SECRET = "svs-secrets"
ADDRESSES = (
    "MLFLOW_TRACKING_URI",
    "SVS_BUCKET",
    "STORAGE_EMULATOR_HOST",
    "NO_GCE_CHECK",
    "AWS_ENDPOINT_URL",
    "AWS_DEFAULT_REGION",
)
SECRETS = (
    "SVS_DATABASE_URL",
    "SVS_STUDY_URL",
    "SVS_TOKEN",
    "SVS_WEBHOOK",
    "SVS_WEBHOOK_KEY",
    "MLFLOW_TRACKING_USERNAME",
    "MLFLOW_TRACKING_PASSWORD",
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
)
SCRATCH = "/scratch"
THREADS = "svs/threads"
FINISH_SECONDS = 900  # for the last pod's own work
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
    if step == "finish":
        # It fails whenever the run has, so it is not retried. No deadline of the run's holds for it, and
        # while it cannot pull its image the schedule would wait.
        kubernetes.set_timeout(task, round(cluster.start_minutes * 60) + FINISH_SECONDS)
    else:
        _set_retry(task, cluster)
    if releases.kfp_release(cluster) >= releases.KFP_SETS_USER:
        # KFP sets the rest of what the Pod Security Standard `restricted` asks for.
        kubernetes.set_security_context(task, run_as_user=USER, run_as_group=USER, run_as_non_root=True)
    sizes = {"register": cluster.promote, "finish": PodSettings(cpus=0.25, memory="512Mi")}
    size = sizes.get(step) or getattr(cluster, step)
    _set_resources(task, size, cluster.gpu_resource)
    _place(task, cluster, has_gpu=size.gpus > 0)
    kubernetes.empty_dir_mount(task, "scratch", SCRATCH, size_limit=cluster.scratch)
    kubernetes.add_pod_annotation(task, STEP, step)
    kubernetes.add_pod_annotation(task, START_MINUTES, str(cluster.start_minutes))
    _set_environment(task, cluster, step)
    _add_users_environment(task, cluster)


def _set_retry(task: dsl.PipelineTask, cluster: ClusterSettings) -> None:
    # KFP's default policy retries a lost pod, but no crash. The delay does not grow, because a user's
    # mistake has to use up the retries before the run can end.
    task.set_retry(
        cluster.retries,
        backoff_duration="30s",
        backoff_factor=1,
        backoff_max_duration=RETRY_WINDOW,
        policy="Always" if releases.kfp_release(cluster) >= releases.KFP_RETRIES_CRASHES else None,
    )


def _set_resources(task: dsl.PipelineTask, pod: PodSettings | LauncherSettings, gpu: str) -> None:
    task.set_cpu_request(f"{max(round(pod.cpus * 1000), 1)}m")
    assert pod.memory  # the launcher has been sized
    task.set_memory_request(pod.memory).set_memory_limit(pod.memory)
    # By default, PyTorch starts a thread for each core of the node.
    kubernetes.add_pod_annotation(task, THREADS, str(max(int(pod.cpus), 1)))
    if pod.gpus:
        task.set_accelerator_type(gpu).set_accelerator_limit(pod.gpus)
        kubernetes.add_toleration(task, gpu, "Exists", effect="NoSchedule")


def _place(task: dsl.PipelineTask, cluster: ClusterSettings, has_gpu: bool) -> None:
    wanted = placement.for_step(cluster, has_gpu)
    for key, value in placement.node_selector(wanted).items():
        kubernetes.add_node_selector(task, key, value)
    for toleration in placement.tolerations(wanted):
        kubernetes.add_toleration(task, **toleration)
    for key, value in (placement.labels(wanted) | {"app.kubernetes.io/part-of": "svs"}).items():
        kubernetes.add_pod_label(task, key, value)
    if cluster.pull_secrets:
        kubernetes.set_image_pull_secrets(task, cluster.pull_secrets)


def _set_environment(task: dsl.PipelineTask, cluster: ClusterSettings, step: str) -> None:
    literal = {"SVS_BACKEND": "kfp", "SVS_WORKSPACE": f"{SCRATCH}/workspace", "TMPDIR": SCRATCH}
    if step == "train":
        literal |= {"SVS_TRAINJOB": "1", "SVS_IMAGE": image_of(cluster)}
        _set_uncached_variable(task, placement.VARIABLE, placement.for_train_step(cluster), "svs/placement")
    for name, value in literal.items():
        task.set_env_variable(name, value)
    for name, path in POD_FIELDS.items():
        kubernetes.use_field_path_as_env(task, name, path)
    users = placement.variables(cluster).keys() | placement.secret_variables(cluster).keys()
    addresses = {key: key for key in ADDRESSES if key not in users}
    secrets = {key: key for key in SECRETS if key not in users}
    # Optional, because a pod that lacks a key would never start. The step reports what is missing.
    kubernetes.use_config_map_as_env(task, CONFIG_MAP, addresses, optional=True)
    kubernetes.use_secret_as_env(task, SECRET, secrets, optional=True)


def _add_users_environment(task: dsl.PipelineTask, cluster: ClusterSettings) -> None:
    for number, (name, value) in enumerate(placement.variables(cluster).items()):
        _set_uncached_variable(task, name, value, f"svs/variable-{number}")
    for name, (secret, key) in placement.secret_variables(cluster).items():
        kubernetes.use_secret_as_env(task, secret, {key: name})
    config_map = placement.ca_config_map(cluster)
    if config_map:
        kubernetes.use_config_map_as_volume(task, config_map, placement.CA_FOLDER)


def _set_uncached_variable(task: dsl.PipelineTask, name: str, value: str, annotation: str) -> None:
    """Read off the pod, as `POD_FIELDS` are."""
    kubernetes.add_pod_annotation(task, annotation, value)
    kubernetes.use_field_path_as_env(task, name, f"metadata.annotations['{annotation}']")

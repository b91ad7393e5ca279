"""Health checks of the installation, and of each configured service. No other service is contacted.

Each check imports its own libraries, which a light installation may lack.
"""

import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Literal

from svs.admin.installation import check_audio, check_running, check_separating
from svs.admin.verification import check_checkpoints, check_data, check_models
from svs.errors import UserError, user_message
from svs.settings import Settings
from svs.storage import bucket
from svs.storage.objects import ABSENT
from svs.workspace import Workspace

BUCKET_SECONDS = 20.0  # Google's client would try for two minutes
INSTALLATION = ("FFmpeg", "Audio", "Separating", "Running", "Plan")
NOT_IN_LIGHT = ("Running", "Plan", "Data", "Training", "Models")  # the light installation leaves them out
REINSTALL = "Install svs again, into a new environment."
SERVICE_VARIABLES = {
    "Database": "SVS_DATABASE_URL",
    "Studies": "SVS_STUDY_URL",
    "MLflow": "MLFLOW_TRACKING_URI",
    "Bucket": "SVS_BUCKET",
    **dict.fromkeys(["Pipelines", "CRDs", "TrainJob"], "SVS_KFP_HOST"),
}


@dataclass(frozen=True)
class Finding:
    part: str
    state: Literal["ok", "failed", "unused"]
    detail: str  # of a failure, the cause and the remedy


class _NotConfiguredError(Exception):
    """The part is not configured."""


def run_checks(workspace: Workspace, settings: Settings, verify: bool = False) -> Iterator[Finding]:
    """With `verify`, every stored file is read, whatever an earlier command found."""
    stored: dict[str, tuple[Callable[[], str], str]] = {
        "Training": (lambda: check_checkpoints(workspace), "Check the folder checkpoints."),
        "Models": (lambda: check_models(workspace), "Check MLflow, and the folder artifacts."),
    }
    checks: dict[str, tuple[Callable[[], str], str]] = {
        "Workspace": (lambda: _folder(workspace), "Set SVS_WORKSPACE to a folder you can write to."),
        "FFmpeg": (_ffmpeg, REINSTALL),
        "Audio": (check_audio, REINSTALL),
        "Separating": (check_separating, REINSTALL),
        "Running": (check_running, REINSTALL),
        "Device": (lambda: _device(settings), "Check the GPU's driver, or set device to cpu."),
        "Plan": (lambda: _plan(settings), "Run `svs plan` for the cause."),
        "Database": (lambda: _records(workspace, verify), "Check SVS_DATABASE_URL, or restore svs.db."),
        "Studies": (
            lambda: _database(workspace.study_url, verify),
            "Check SVS_STUDY_URL, or restore studies.db.",
        ),
        "MLflow": (lambda: _mlflow(workspace, verify), "Check MLFLOW_TRACKING_URI, or restore mlflow.db."),
        "Data": (lambda: check_data(workspace, verify), "Prepare the source again."),
        **(stored if verify else {}),
        "Bucket": (lambda: _bucket(workspace), "Check SVS_BUCKET and the network."),
        "Pipelines": (lambda: _pipelines(settings), "Check SVS_KFP_HOST."),
        "CRDs": (_crds, "Check KUBECONFIG."),
        "TrainJob": (lambda: _trainjob(settings), "Check KUBECONFIG."),
    }
    first_to_fail: dict[str, str] = {}  # by the message, since one missing piece can fail several parts
    for part, (check, remedy) in checks.items():
        found = _try(part, check, remedy)
        if found.state == "failed" and part in INSTALLATION:
            first = first_to_fail.setdefault(found.detail, part)
            if first != part:
                found = Finding(part, "failed", f"It fails for the same reason as {first}.")
        yield found


def _try(part: str, check: Callable[[], str], remedy: str) -> Finding:
    try:
        return Finding(part, "ok", check())
    except _NotConfiguredError as unused:
        return Finding(part, "unused", str(unused))
    except ModuleNotFoundError as error:
        return Finding(part, "failed" if _is_asked_for(part) else "unused", user_message(error) or "")
    except Exception as error:  # a library's message may contain a password
        return Finding(part, "failed", user_message(error) or f"{type(error).__name__}. {remedy}")


def _is_asked_for(part: str) -> bool:
    """Whether a missing library matters: a service's does once the environment names that service."""
    if part in SERVICE_VARIABLES:
        return bool(os.environ.get(SERVICE_VARIABLES[part]))
    return part not in NOT_IN_LIGHT


def _folder(workspace: Workspace) -> str:
    if workspace.is_read_only:
        return f"{workspace.root} is read-only, which is enough for listing, separating and serving"
    with tempfile.TemporaryFile(dir=workspace.folder(), buffering=0) as probe:
        probe.write(b"svs")
        return f"{workspace.root}, {shutil.disk_usage(workspace.root).free / 1e9:,.0f} GB free"


def _ffmpeg() -> str:
    import av

    return f"version {av.ffmpeg_version_info}, in PyAV {av.__version__}"


def _device(settings: Settings) -> str:
    import torch

    from svs.separation.device import pick_device

    device = pick_device(settings.device)
    torch.ones(2, device=device).sum().item()  # a GPU that is listed may still have no kernels in this build
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    return f"{device}{name}, torch {torch.__version__}"


def _plan(settings: Settings) -> str:
    from svs.steps.fit_check import describe_training

    described = describe_training(settings)
    if described is None:
        raise _NotConfiguredError("the model is not known before the run; see `svs plan`")
    return described


def _records(workspace: Workspace, verify: bool) -> str:
    from svs.storage.database import transaction
    from svs.storage.sqlite_files import check_database

    check_database(workspace.database_url, verify)
    with transaction(workspace):
        return _redact_url(workspace.database_url)


def _database(url: str, verify: bool) -> str:
    import sqlalchemy as sa

    from svs.storage.reconnect import engine_options
    from svs.storage.sqlite_files import cannot_be_created, check_database

    check_database(url, verify)
    if cannot_be_created(url):
        raise _NotConfiguredError("this workspace has none")
    engine = sa.create_engine(url, **engine_options(url))
    try:
        sa.inspect(engine).get_table_names()
    finally:
        engine.dispose()
    return _redact_url(url)


def _mlflow(workspace: Workspace, verify: bool) -> str:
    from svs.storage.sqlite_files import cannot_be_created, check_database
    from svs.tracking.mlflow_runs import check_health, client

    uri = workspace.tracking_uri
    check_database(uri, verify)
    if cannot_be_created(uri):
        raise _NotConfiguredError("this workspace has none")
    if uri.startswith("http"):
        check_health(uri)
    client(workspace).search_registered_models(max_results=1)  # /health accepts hosts that the API rejects
    return _redact_url(uri)


def _redact_url(url: str) -> str:
    scheme, _, rest = url.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2].partition('?')[0]}"


def _bucket(workspace: Workspace) -> str:
    address = workspace.bucket
    if not address:
        raise _NotConfiguredError("SVS_BUCKET is not set")
    outcome: Future[str] = Future()

    def try_it() -> None:
        try:
            with bucket.waiting_up_to(0):
                _round_trip(f"{address}/doctor")
            outcome.set_result(f"{address} can be listed, written and read")
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=try_it, daemon=True).start()
    try:
        return outcome.result(BUCKET_SECONDS)
    except TimeoutError:
        endpoint = "AWS_ENDPOINT_URL" if address.startswith("s3://") else "STORAGE_EMULATOR_HOST"
        raise UserError(f"{address} does not answer. Check the network, and {endpoint}.") from None


def _round_trip(folder: str) -> None:
    """Some servers that speak S3 take a write's condition and ignore it."""
    probe = f"{folder}/{uuid.uuid4().hex}"
    bucket.list_files(folder)
    bucket.write_bytes(probe, b"svs")
    try:
        first = bucket.generation_of(probe)
        bucket.read_bytes(probe)
        replaced = bucket.write_bytes(probe, b"newer", first)
        overwritten = bucket.write_bytes(probe, b"stale", first) or bucket.write_bytes(
            probe, b"stale", ABSENT
        )
    finally:
        bucket.delete(probe)
    if overwritten or not replaced:
        raise UserError(
            f"The server of {folder} does not keep to a write's conditions, which guard a checkpoint against "
            "a lost node's older one. Upgrade it to a release with If-Match and If-None-Match."
        )


def _pipelines(settings: Settings) -> str:
    from svs.cluster.kfp import Kubeflow, configured_host, pipeline_root
    from svs.cluster.releases import KFP, check_release, describe_losses, kfp_release

    if not configured_host():
        raise _NotConfiguredError("SVS_KFP_HOST is not set")
    kubeflow = Kubeflow(settings.cluster.namespace)
    next(kubeflow.runs(), None)
    release = kubeflow.release()
    cluster = kubeflow.with_release(settings.cluster)
    if release:
        check_release(KFP, release)
        if kfp_release(cluster) > release:
            raise UserError(
                f"cluster.kfp_version is {cluster.kfp_version}, and the server is {release}. Unset it."
            )
    server = f"release {release or 'unknown'} at {kubeflow.host}, namespace {kubeflow.namespace}"
    root = (
        pipeline_root(cluster) or "KFP's default root, which is its own small volume unless that was changed"
    )
    return f"{server}. Artifacts go to {root}. {describe_losses(cluster)}".strip()


def _require_cluster() -> None:
    from svs.cluster.kfp import configured_host

    if not (configured_host() or os.environ.get("SVS_TRAINJOB")):
        raise _NotConfiguredError("SVS_KFP_HOST is not set")
    from svs.cluster.connection import is_configured

    if not is_configured():
        raise _NotConfiguredError("KUBECONFIG is not set")


def _crds() -> str:
    _require_cluster()
    from svs.cluster.preflight import check_crds

    return check_crds()


def _trainjob(settings: Settings) -> str:
    """Try the job as the account that would create it: the pipeline's, unless this process trains itself."""
    _require_cluster()
    from svs.cluster.connection import KubernetesApi
    from svs.cluster.kfp import default_namespace
    from svs.cluster.preflight import check_trainjob
    from svs.cluster.trainjob_api import TrainJobs
    from svs.launch.definition import example_trainjob

    namespace = settings.cluster.namespace or default_namespace()
    pipeline = f"system:serviceaccount:{namespace}:{settings.cluster.service_account}"
    account = None if os.environ.get("SVS_TRAINJOB") else pipeline
    check_trainjob(TrainJobs(KubernetesApi(impersonate=account), namespace), example_trainjob(settings))
    return f"a dry run as {account or 'this account'} was admitted, and fits the quotas of {namespace}"

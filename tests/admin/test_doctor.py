"""`svs doctor`, with each part working, broken and left out. tests/cluster has its dry run of a TrainJob."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import av
import pytest

from svs.admin import doctor
from svs.cluster.preflight import check_crds
from svs.errors import UserError
from svs.storage import bucket, gcs
from tests.cluster.kfp_api import kfp_api, serving
from tests.cluster.services import HOST, cloud_storage, free_port
from tests.commands import svs

TRAINER, KSERVE = "/apis/trainer.kubeflow.org/v1alpha1", "/apis/serving.kserve.io/v1beta1"


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch):
    for name in ("KUBECONFIG", "KUBERNETES_SERVICE_HOST"):
        monkeypatch.delenv(name, raising=False)


@contextmanager
def cluster(monkeypatch, statuses):
    """An API server that answers each path with its status, and any other with 404."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            known = self.headers["Authorization"] == "Bearer token"
            self.send_response(statuses.get(self.path, 404) if known else 401)
            if statuses:  # otherwise it is a gateway
                self.send_header("Audit-Id", "1")
            self.end_headers()
            self.wfile.write(b"{}")

        def log_message(self, *_):
            pass

    with serving(Handler) as server:
        access = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": server.url}}],
            "users": [{"name": "test", "user": {"token": "token"}}],
        }
        Path("kubeconfig").write_text(json.dumps(access))
        monkeypatch.setenv("KUBECONFIG", str(Path("kubeconfig").resolve()))
        yield server.url


def report(*options, status=0):
    return {found["part"]: found for found in svs("doctor", "--json", *options, status=status).json}


def test_doctor_passes_locally_without_contacting_a_cluster(monkeypatch):
    with cluster(monkeypatch, {}):  # has no CRDs, so contacting it would fail
        lines = svs("doctor").out.splitlines()
    assert [line[0] for line in lines] == [*"✓✓✓✓✓✓✓✓✓✓✓––––"]
    assert av.ffmpeg_version_info in lines[1]


def test_the_services_are_well_and_the_bucket_is_left_as_it_was(monkeypatch):
    with cloud_storage() as storage, kfp_api() as kfp:
        for name, value in (storage.environment | kfp.environment).items():
            monkeypatch.setenv(name, value)
        assert [part for part, found in report().items() if found["state"] != "ok"] == ["CRDs", "TrainJob"]
        assert bucket.list_files(storage.environment["SVS_BUCKET"]) == []
        upload = gcs.upload
        monkeypatch.setattr(gcs, "upload", lambda file, size, uri, generation: upload(file, size, uri, None))
        assert "does not keep to a write's conditions" in report(status=2)["Bucket"]["detail"]
        monkeypatch.setenv("SVS_BUCKET", "gs://absent")
        assert "Check the bucket's name" in report(status=2)["Bucket"]["detail"]


@pytest.mark.parametrize(
    ("tag", "options", "state", "words"),
    [
        ("2.14.0", [], "failed", "Pipelines 2.14, and svs needs 2.15 or later"),
        ("2.16.1", [], "ok", "but not one that crashes"),
        ("2.16.1", ["--set=cluster.kfp_version=2.18"], "failed", "the server is 2.16"),
    ],
)
@pytest.mark.slow
def test_the_release_of_kfp_is_checked(monkeypatch, tag, options, state, words):
    with kfp_api() as kfp:
        kfp.tag = tag
        monkeypatch.setenv("SVS_KFP_HOST", kfp.environment["SVS_KFP_HOST"])
        found = report(*options, status=0 if state == "ok" else 2)["Pipelines"]
    assert (found["state"], words in found["detail"]) == (state, True)


def test_every_broken_part_gets_its_own_remedy_and_no_password_is_shown(monkeypatch):
    closed = f"{HOST}:{free_port()}"
    monkeypatch.setattr("svs.storage.reconnect.FIRST_SECONDS", 0)
    monkeypatch.delattr(av, "ffmpeg_version_info")
    monkeypatch.setattr(doctor, "BUCKET_SECONDS", 0.2)
    monkeypatch.setattr(bucket, "list_files", lambda uri: threading.Event().wait())
    broken = {
        "SVS_DATABASE_URL": f"postgresql+psycopg://svs:hunter2@{closed}/svs",
        "SVS_STUDY_URL": "hunter2",
        "MLFLOW_TRACKING_URI": f"http://ana:hunter2@{closed}",
        "SVS_BUCKET": "gs://silent",
        "STORAGE_EMULATOR_HOST": f"http://{closed}",
        "SVS_KFP_HOST": f"http://{closed}",
        "KUBECONFIG": "absent",
    }
    for name, value in broken.items():
        monkeypatch.setenv(name, value)
    found = report("--set", "device=cuda:99", status=2)
    remedies = {
        "FFmpeg": "Install svs again",
        "Device": "Use auto",
        "Database": "SVS_DATABASE_URL",
        "Studies": "SVS_STUDY_URL",
        "MLflow": "MLFLOW_TRACKING_URI",
        "Bucket": "does not answer",
        "Pipelines": "SVS_KFP_HOST",
        "CRDs": "KUBECONFIG",
        "TrainJob": "KUBECONFIG",
    }
    for part, words in remedies.items():
        assert (found[part]["state"], words in found[part]["detail"]) == ("failed", True), found[part]
    assert "hunter2" not in json.dumps(found)


@pytest.mark.parametrize(
    ("statuses", "words"),
    [
        ({KSERVE: 200}, "^Kubeflow Trainer v2 is missing"),
        ({TRAINER: 200}, "^KServe is missing"),
        ({}, "^Something in front of the Kubernetes API answered 404"),
        (dict.fromkeys([TRAINER, KSERVE], 401), "Log in"),
        (dict.fromkeys([TRAINER, KSERVE], 403), "refused"),
    ],
)
def test_missing_cluster_components_are_reported(statuses, words, monkeypatch):
    with cluster(monkeypatch, statuses), pytest.raises(UserError, match=words):
        check_crds()

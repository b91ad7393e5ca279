"""The whole cluster on one machine: the control plane, the services and the stand-in for KFP, joined up."""

import json
import os
import secrets
from base64 import b64decode
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

from svs.storage import bucket
from tests.cluster.control_plane import NAMESPACE, ControlPlane, path
from tests.cluster.kfp_api import KfpApi, kfp_api
from tests.cluster.kfp_driver import TASK_LABEL, Driver
from tests.cluster.services import Services, bucket_root, wait_for
from tests.serving.live_server import Client

IMAGE = "registry.example/svs:1"


@dataclass
class Rehearsal:
    plane: ControlPlane
    services: Services
    kfp: KfpApi
    driver: Driver

    def upload(self, folder):
        """Put a source in the bucket, and give its address."""
        source = f"{bucket_root(self.services.storage)}/{folder.name}"
        files = filter(os.path.isfile, folder.rglob("*"))
        bucket.upload_files({f"{source}/{file.relative_to(folder)}": file for file in files})
        return source

    def artifact(self, task, name, file=None):
        """The content of the task's newest artifact of that name, or of a `file` in it."""
        uri = self.driver.artifacts[task, name]["uri"]
        return bucket.read_bytes(f"{uri}/{file}" if file else uri)

    def steps(self, task):
        """The containers of a task's attempts, over all runs, oldest first."""
        return self.plane.kubelet.find(TASK_LABEL, task)

    def nodes(self):
        """The running containers of TrainJobs, by rank."""
        started = self.plane.kubelet.find("app.kubernetes.io/name", "svs-node")
        return sorted((node for node in started if node.exit_code is None), key=lambda node: node.name)

    def wait_for(self, condition, what):
        """As `services.wait_for`, but it gives up as soon as no run is going."""

        def met():
            going = any(run.state not in ("SUCCEEDED", "FAILED") for run in self.kfp.runs.values())
            value = condition()
            assert value or going, f"The run ended before {what}."
            return value

        return wait_for(met, what, seconds=900)

    def run_cleanup(self):
        """Run the CronJob's job now, and give what it printed."""
        name = f"cleanup-{secrets.token_hex(3)}"
        self.plane.kubectl("create", "job", name, "--from=cronjob/svs-cleanup")
        [container] = wait_for(lambda: self.plane.kubelet.find("job-name", name), "the cleanup's pod")
        wait_for(lambda: container.exit_code is not None, "the cleanup")
        assert container.exit_code == 0, container.log
        return container.log

    @contextmanager
    def predictor(self):
        """A client of the InferenceService's predictor, once that has a champion.

        KServe 0.20 makes a pod of `spec.predictor`, in
        pkg/controller/v1beta1/inferenceservice/components/predictor.go.
        """
        spec = self.plane.call("GET", path("inferenceservices", "svs"))["spec"]["predictor"]
        labels = spec.pop("labels")
        del spec["minReplicas"], spec["maxReplicas"]
        pod = {"metadata": {"name": "svs-predictor", "labels": labels}, "spec": spec}
        self.plane.call("POST", path("pods") + "?fieldValidation=Strict", pod)
        [server] = wait_for(
            lambda: self.plane.kubelet.find("app.kubernetes.io/name", "svs-server"), "its pod"
        )
        wait_for(lambda: server.lines, "the server")
        token = b64decode(
            self.plane.call("GET", path("secrets", "svs-secrets"))["data"]["SVS_TOKEN"]
        ).decode()
        with Client(json.loads(server.lines[0][1])["url"]) as client:
            probe = spec["containers"][0]["readinessProbe"]["httpGet"]["path"]
            wait_for(lambda: client.get(probe).is_success, "the champion")
            client.headers["Authorization"] = f"Bearer {token}"
            yield client
        self.plane.call("DELETE", path("pods", "svs-predictor"))


@contextmanager
def rehearsal(plane, services, folder):
    """This process gets the environment of the dashboard's pod, where commands are run."""
    # Postgres, MLflow and SeaweedFS are not pods here, so the overlay's addresses give way to theirs.
    storage = services.storage
    addresses = {
        name: value for name, value in storage.environment.items() if name not in storage.credentials
    }
    plane.call("PATCH", path("configmaps", "svs-services"), {"data": addresses | services.mlflow.environment})
    keys = services.postgres.environment | storage.credentials
    plane.call("PATCH", path("secrets", "svs-secrets"), {"stringData": keys})
    with kfp_api() as kfp:
        kfp.namespaces = {NAMESPACE}
        driver = Driver(kfp, plane, plane.kubelet, folder, f"{addresses['SVS_BUCKET']}/pipelines")
        own = {"SVS_NAMESPACE": NAMESPACE, "SVS_IMAGE": IMAGE}
        own["KUBECONFIG"] = plane.config_for("svs-dashboard", folder / "kubeconfig")
        try:
            with mock.patch.dict(os.environ, services.environment | kfp.environment | own):
                yield Rehearsal(plane, services, kfp, driver)
        finally:
            plane.kubectl("delete", "workflows", "--all")
            driver.wait()
            for container in plane.kubelet.containers.copy().values():
                task = container.labels.get(TASK_LABEL, container.name)
                said = (
                    container.log.partition("Started in the pod")[2] or container.log
                )  # skip KFP's preamble
                print(f"--- {task}: {container.exit_code}\n{said[-3000:]}")

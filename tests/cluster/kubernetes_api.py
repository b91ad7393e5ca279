"""A stand-in for the Kubernetes API with Kubeflow Trainer, on loopback. A TrainJob's nodes really run.

It holds jobs to Trainer's own schema where SVS_TEST_SCHEMAS names a folder with upstream's CRDs.
"""

import json
import os
import re
import secrets
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import jsonschema
import psutil
import yaml

from tests.cluster.services import HOST, free_port

NAMESPACE = "svs"
TRAINJOBS = f"/apis/trainer.kubeflow.org/v1alpha1/namespaces/{NAMESPACE}/trainjobs"
PODS = f"/api/v1/namespaces/{NAMESPACE}/pods"
SCHEMAS = os.environ.get("SVS_TEST_SCHEMAS")


@cache
def _schema():
    text = Path(SCHEMAS, "trainer.kubeflow.org_trainjobs.yaml").read_text()
    return _closed(yaml.load(text, yaml.CSafeLoader)["spec"]["versions"][0]["schema"]["openAPIV3Schema"])


def _closed(schema):
    """`schema`, with unknown fields forbidden."""
    if "properties" in schema:
        fields = {name: _closed(field) for name, field in schema["properties"].items()}
        return schema | {"properties": fields, "additionalProperties": False}
    return schema | ({"items": _closed(schema["items"])} if "items" in schema else {})


def faults(job):
    """What the schema, its rules and Trainer's webhook have against a TrainJob."""
    found = [e.message for e in jsonschema.Draft7Validator(_schema()).iter_errors(job)] if SCHEMAS else []
    # The longest name made from it, a pod's, must be a DNS label too.
    if not re.fullmatch(r"[a-z][-a-z0-9]{0,62}", f"{job['metadata']['name']}-node-0-999-abcde"):
        found.append("metadata.name must be a DNS label")
    if any(variable["name"].startswith("PET_") for variable in job["spec"]["trainer"].get("env", [])):
        found.append("must not have reserved envs")
    return found


class Pod:
    """One node: the job's command in an empty folder, with nothing of the test's environment."""

    def __init__(self, job, rank, port, cluster):
        trainer = job["spec"]["trainer"]
        self.name, self.uid = (
            f"{job['metadata']['name']}-node-0-{rank}-{secrets.token_hex(2)}",
            str(uuid.uuid4()),
        )
        self.lines, self.process, self.exit_code = [], None, None
        if cluster.unschedulable:
            return
        self.folder = Path(tempfile.mkdtemp(dir=cluster.folder))
        environment = cluster.node_environment | {v["name"]: v["value"] for v in trainer.get("env", [])}
        environment |= {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}",
            "HOME": str(self.folder),
            "SVS_WORKSPACE": str(self.folder / "workspace"),
            "OMP_NUM_THREADS": "1",
            "GLOO_SOCKET_IFNAME": "lo",
            "NO_GCE_CHECK": "true",
            "PET_NNODES": str(trainer["numNodes"]),
            "PET_NPROC_PER_NODE": str(trainer["numProcPerNode"]),
            "PET_NODE_RANK": str(rank),
            "PET_MASTER_ADDR": HOST,
            "PET_MASTER_PORT": str(port),
        }
        self.process = psutil.Popen(
            [*trainer["command"], *trainer.get("args", [])],
            cwd=self.folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        threading.Thread(target=self._keep_log, daemon=True).start()

    def _keep_log(self):
        with self.process.stdout as output:
            for line in output:
                self.lines.append((time.time(), line))
        self.exit_code = int(self.process.wait())

    @property
    def running(self):
        return self.process is not None and self.exit_code is None

    def signal(self, kill):
        """SIGTERM goes to the container's first process, and SIGKILL to all."""
        if self.running:
            with suppress(psutil.NoSuchProcess):
                for process in [*self.process.children(recursive=True), self.process] if kill else []:
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
                self.process.terminate()

    def log(self, seconds):
        return "".join(
            f"{datetime.fromtimestamp(at, UTC):%Y-%m-%dT%H:%M:%S.%f}000Z {line}"
            for at, line in self.lines
            if at > time.time() - seconds
        )

    def resource(self, unschedulable):
        if self.process is None:
            why = {
                "type": "PodScheduled",
                "status": "False",
                "reason": "Unschedulable",
                "message": unschedulable,
            }
            status = {"phase": "Pending", "conditions": [why]}
        elif self.running:
            status = {"phase": "Running", "containerStatuses": [{"name": "node", "state": {"running": {}}}]}
        else:
            phase, reason = ("Failed", "Error") if self.exit_code else ("Succeeded", "Completed")
            state = {"terminated": {"exitCode": self.exit_code, "reason": reason}}
            status = {"phase": phase, "containerStatuses": [{"name": "node", "state": state}]}
        return {"metadata": {"name": self.name, "uid": self.uid}, "status": status}


class Cluster:
    def __init__(self, folder, node_environment):
        self.folder, self.node_environment, self.token = folder, node_environment, secrets.token_hex(8)
        self.received = []  # every TrainJob that was created
        self.jobs, self.pods = {}, {}  # those that exist, and their pods, by the job's name
        self.unschedulable = None  # why no pod starts, if none is to
        self.forbidden = False
        self.environment = {}  # for the train step
        self.lock = threading.RLock()

    def create(self, job):
        name, port = job["metadata"]["name"], free_port()
        if name in self.jobs:
            return 409, f"trainjobs {name} already exists"
        if found := faults(job):
            return 422, "; ".join(found)
        self.received.append(job)
        self.jobs[name] = json.loads(json.dumps(job))
        self.pods[name] = [Pod(job, rank, port, self) for rank in range(job["spec"]["trainer"]["numNodes"])]
        return 201, job

    def delete(self, name):
        self.jobs[name]["metadata"]["deletionTimestamp"] = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        for pod in self.pods[name]:
            pod.signal(kill=False)
        return 200, self.jobs[name]

    def reconcile(self):
        """What the controllers would have done by now."""
        with self.lock:
            for name, job in list(self.jobs.items()):
                codes = [pod.exit_code for pod in self.pods[name]]
                if "deletionTimestamp" in job["metadata"]:
                    if not any(pod.running for pod in self.pods[name]):
                        del self.jobs[name], self.pods[name]
                elif any(codes) or None not in codes:
                    kind, reason = (
                        ("Failed", "FailedJobs") if any(codes) else ("Complete", "AllJobsCompleted")
                    )
                    job["status"] = {"conditions": [{"type": kind, "status": "True", "reason": reason}]}

    def answer(self, method, path, query, body):
        self.reconcile()
        if self.forbidden:
            return 403, f"trainjobs is forbidden in the namespace {NAMESPACE}"
        if (method, path) == ("POST", TRAINJOBS):
            return self.create(json.loads(body))
        if (name := path.removeprefix(f"{TRAINJOBS}/")) in self.jobs:
            return self.delete(name) if method == "DELETE" else (200, self.jobs[name])
        if path == PODS:
            pods = self.pods.get(query["labelSelector"].removeprefix("jobset.sigs.k8s.io/jobset-name="), [])
            return 200, {"kind": "PodList", "items": [pod.resource(self.unschedulable) for pod in pods]}
        for pod in (pod for pods in self.pods.values() for pod in pods):
            if path == f"{PODS}/{pod.name}/log" and query["container"] == "node":
                return 200, pod.log(int(query["sinceSeconds"]))
        return 404, f"{path} not found"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        cluster, url = self.server.cluster, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with cluster.lock:
            code, answer = 401, "Unauthorized"
            if self.headers.get("Authorization") == f"Bearer {cluster.token}":
                code, answer = cluster.answer(self.command, url.path, dict(parse_qsl(url.query)), body)
            if code >= 400:
                answer = {"kind": "Status", "status": "Failure", "code": code, "message": answer}
            content = (answer if isinstance(answer, str) else json.dumps(answer)).encode()
        with suppress(ConnectionError):  # a test may kill the caller
            self.send_response(code)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    do_POST = do_DELETE = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def kubernetes_api(node_environment):
    """`node_environment` stands for what the runtime takes from `svs-services` and `svs-secrets`."""
    with tempfile.TemporaryDirectory() as folder, ThreadingHTTPServer((HOST, 0), _Handler) as server:
        cluster = server.cluster = Cluster(Path(folder), dict(node_environment))
        access = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": f"http://{HOST}:{server.server_port}"}}],
            "users": [{"name": "test", "user": {"token": cluster.token}}],
        }
        (config := Path(folder, "kubeconfig")).write_text(json.dumps(access))
        cluster.environment = {"KUBECONFIG": str(config), "SVS_TRAINJOB": "1", "SVS_NAMESPACE": NAMESPACE}
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield cluster
        finally:
            server.shutdown()
            for pod in (pod for pods in cluster.pods.values() for pod in pods):
                pod.signal(kill=True)

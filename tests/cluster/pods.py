"""A stand-in for the kubelet: each pod that the scheduler gives to its one node runs as a process.

The process has an empty folder for each `emptyDir`, the pod's environment and nothing of the test's, and the
token of the pod's service account. There is no image, no limit on resources and no network of its own.
The rules are those of Kubernetes 1.34, in kubernetes/kubernetes.
"""

import os
import re
import shutil
import signal
import ssl
import subprocess
import sys
import threading
import time
from base64 import b64decode
from collections import defaultdict
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import psutil

import svs
from tests.cluster.control_plane import path, reconciling
from tests.cluster.services import HOST, free_port

NODE = "rehearsal"
CAPACITY = {"cpu": "64", "memory": "256Gi", "pods": "110"}  # and no GPU
PRIVATE_REGISTRY = "private.example"  # only a pod with a pull secret gets an image from it
IMAGE_ENVIRONMENT = {  # the Dockerfile's
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}",
    "PYTHONPATH": str(Path(svs.__file__).parents[1]),  # the image holds the code under test
    "HOME": "/scratch",
    "PYTHONUNBUFFERED": "1",
    "SVS_WORKSPACE": "/scratch/workspace",
}


class Container:
    def __init__(self, pod, command, environment, folder):
        self.name, self.labels = pod["metadata"]["name"], pod["metadata"].get("labels", {})
        self.folder, self.lines, self.exit_code = folder, [], None
        self.reported, self.kill_at = None, None
        self._process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,
        )
        threading.Thread(target=self._follow, daemon=True).start()

    def _follow(self):
        def keep_log():
            with self._process.stdout as output:
                for line in output:
                    self.lines.append((time.time(), line))

        (reader := threading.Thread(target=keep_log, daemon=True)).start()
        status = self._process.wait()
        with suppress(ProcessLookupError):  # a container ends with its first process
            os.killpg(self._process.pid, signal.SIGKILL)
        reader.join(5)
        shutil.rmtree(self.folder, ignore_errors=True)
        self.exit_code = status if status >= 0 else 128 - status

    @property
    def log(self):
        return "".join(line for _, line in self.lines.copy())

    def terminate(self, grace_seconds):
        """SIGTERM goes to the first process alone."""
        if self.kill_at is None:
            self.kill_at = time.monotonic() + grace_seconds
            self._process.terminate()

    def signal_all(self, number):
        if self._process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                first = psutil.Process(self._process.pid)
                for process in [*first.children(recursive=True), first]:
                    with suppress(psutil.NoSuchProcess):
                        process.send_signal(number)


class Kubelet:
    def __init__(self, plane):
        self.plane, self.containers = plane, {}  # every one that was started, by its pod's uid
        self._ports = defaultdict(free_port)

    def find(self, label, value):
        """The containers of the pods with this label, oldest first."""
        return [each for each in self.containers.copy().values() if each.labels.get(label) == value]

    def reconcile(self, pods):
        present = {
            pod["metadata"]["uid"]: pod for pod in pods.values() if pod["spec"].get("nodeName") == NODE
        }
        for uid, container in self.containers.items():
            overdue = container.kill_at and time.monotonic() > container.kill_at
            if overdue or uid not in present:
                container.signal_all(signal.SIGKILL)
        for uid, pod in present.items():
            name, deleted = pod["metadata"]["name"], "deletionTimestamp" in pod["metadata"]
            if not deleted and not _can_pull(pod):
                if not pod["status"].get("containerStatuses"):
                    self.plane.call("PATCH", path("pods", name, "status"), _pull_failure(pod), allow=[404])
            elif uid not in self.containers and not deleted:
                self.containers[uid] = self._start(pod)
            container = self.containers.get(uid)
            if container and container.reported != (status := _status(pod, container.exit_code)):
                self.plane.call("PATCH", path("pods", name, "status"), {"status": status}, allow=[404])
                container.reported = status
            # pkg/kubelet/status/status_manager.go: a deleted pod goes once its end has been reported.
            if deleted and container and container.reported["phase"] == "Running":
                container.terminate(pod["metadata"]["deletionGracePeriodSeconds"])
            elif deleted:
                options = {"gracePeriodSeconds": 0, "preconditions": {"uid": uid}}
                self.plane.call("DELETE", path("pods", name), options, allow=[404, 409])

    def _start(self, pod):
        (spec,), folder = pod["spec"]["containers"], self.plane.folder / "pods" / pod["metadata"]["uid"]
        folder.mkdir(parents=True, exist_ok=True)
        environment = IMAGE_ENVIRONMENT | self._environment(pod, spec)
        command = [_expand(word, environment) for word in [*spec["command"], *spec.get("args", [])]]
        for mount in spec.get("volumeMounts", []):
            if mount["name"].startswith("kube-api-access"):  # added unless the account or the pod declines
                account = pod["spec"]["serviceAccountName"]
                environment["KUBECONFIG"] = self.plane.config_for(account, folder / "kubeconfig", pod)
            else:
                (volume := folder / mount["name"]).mkdir(exist_ok=True)
                moved = re.compile(f"^{mount['mountPath']}")
                environment = {name: moved.sub(str(volume), value) for name, value in environment.items()}
        # All pods share this machine's loopback interface and few cores.
        environment |= {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        environment |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_GCE_CHECK": "true"}  # and it is in no cloud
        if "PET_MASTER_ADDR" in environment:
            job = pod["metadata"]["ownerReferences"][0]["uid"]
            environment |= {"PET_MASTER_ADDR": HOST, "PET_MASTER_PORT": str(self._ports[job])}
        loopback = {"--host=0.0.0.0": f"--host={HOST}", "--port=8080": "--port=0"}
        return Container(pod, [loopback.get(word, word) for word in command], environment, folder)

    def _environment(self, pod, spec):
        """pkg/kubelet/kubelet_pods.go, makeEnvironmentVariables."""
        values = {}
        for source in spec.get("envFrom", []):
            [(kind, reference)] = source.items()
            values |= self._data(kind, reference["name"])
        for variable in spec.get("env", []):
            [(kind, source)] = variable.get("valueFrom", {"value": variable.get("value", "")}).items()
            if kind == "value":
                values[variable["name"]] = _expand(source, values)
            elif kind == "fieldRef":
                field, key = re.fullmatch(r"metadata\.(\w+)(?:\['(.+)'\])?", source["fieldPath"]).groups()
                values[variable["name"]] = (
                    pod["metadata"][field].get(key, "") if key else pod["metadata"][field]
                )
            elif source["key"] in (data := self._data(kind, source["name"])) or not source.get("optional"):
                values[variable["name"]] = data[source["key"]]
        return values

    def _data(self, kind, name):
        if kind.startswith("configMap"):
            return self.plane.call("GET", path("configmaps", name))["data"]
        encoded = self.plane.call("GET", path("secrets", name))["data"]
        return {key: b64decode(value).decode() for key, value in encoded.items()}


def _expand(text, environment):
    """third_party/forked/golang/expansion/expand.go: `$(NAME)` is a variable's value, and `$$` is `$`."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda m: environment.get(m[1], m[0]) if m[1] else "$", text)


def _can_pull(pod):
    is_private = pod["spec"]["containers"][0]["image"].startswith(f"{PRIVATE_REGISTRY}/")
    return not is_private or bool(pod["spec"].get("imagePullSecrets"))


def _pull_failure(pod):
    """pkg/kubelet/images/image_manager.go, EnsureImageExists. The pod stays Pending."""
    (spec,) = pod["spec"]["containers"]
    waiting = {"reason": "ImagePullBackOff", "message": f'Back-off pulling image "{spec["image"]}"'}
    container = {"name": spec["name"], "image": spec["image"], "ready": False, "state": {"waiting": waiting}}
    return {"status": {"containerStatuses": [container]}}


def _status(pod, exit_code):
    if exit_code is None:
        phase, state = "Running", {"running": {}}
    else:
        phase, reason = ("Failed", "Error") if exit_code else ("Succeeded", "Completed")
        state = {"terminated": {"exitCode": exit_code, "reason": reason}}
    (spec,) = pod["spec"]["containers"]
    container = {"name": spec["name"], "image": spec["image"], "ready": exit_code is None, "state": state}
    return {"phase": phase, "containerStatuses": [container]}


class _Logs(BaseHTTPRequestHandler):
    """pkg/kubelet/server/server.go, getContainerLogs, which the API server calls for `pods/log`."""

    def do_GET(self):
        address = urlsplit(self.path)
        query, name = dict(parse_qsl(address.query)), address.path.split("/")[3]
        since = time.time() - int(query.get("sinceSeconds", 10**9))
        found = [each for each in self.server.kubelet.containers.copy().values() if each.name == name]
        lines = [(at, line) for each in found for at, line in each.lines.copy() if at > since]
        stamp = "{:%Y-%m-%dT%H:%M:%S.%f}000Z " if query.get("timestamps") == "true" else ""
        content = "".join(stamp.format(datetime.fromtimestamp(at, UTC)) + line for at, line in lines).encode()
        with suppress(OSError):  # a test may stop the API server
            self.send_response(200 if found else 404)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def kubelet(plane):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(plane.certificate, plane.certificate.with_suffix(".key"))
    with ThreadingHTTPServer((HOST, 0), _Logs) as server:
        server.socket, server.kubelet = tls.wrap_socket(server.socket, server_side=True), Kubelet(plane)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        status = {
            "allocatable": CAPACITY,
            "capacity": CAPACITY,
            "addresses": [{"type": "InternalIP", "address": HOST}],
            "daemonEndpoints": {"kubeletEndpoint": {"Port": server.server_port}},
        }
        plane.call("POST", "/api/v1/nodes", {"metadata": {"name": NODE}, "status": status})
        plane.call("PATCH", f"/api/v1/nodes/{NODE}", {"spec": {"taints": None}})  # a new node is not-ready
        try:
            with reconciling(plane, ["pods"], server.kubelet.reconcile):
                yield server.kubelet
        finally:
            server.shutdown()
            for container in server.kubelet.containers.values():
                container.signal_all(signal.SIGKILL)

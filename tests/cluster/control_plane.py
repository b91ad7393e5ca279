"""A real Kubernetes control plane on loopback, with upstream's CRDs and the overlay `local` applied.

etcd, the API server, the controller manager and the scheduler are Kubernetes's own programs. The namespace
enforces the Pod Security Standard `restricted`.
"""

import json
import os
import secrets
import select
import socket
import socketserver
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.cluster.services import HOST, free_port, wait_for
from tests.infra.manifests import ROOT, SCHEMAS, of_kind, output
from tests.programs import program

NAMESPACE = "kubeflow"
CONTROLLERS = ["garbage-collector", "job", "cronjob", "serviceaccount", "resourcequota"]
_GROUPS = {
    "inferenceservices": "apis/serving.kserve.io/v1beta1",
    "cronjobs": "apis/batch/v1",
    "jobs": "apis/batch/v1",
    "jobsets": "apis/jobset.x-k8s.io/v1alpha2",
    "trainjobs": "apis/trainer.kubeflow.org/v1alpha1",
    "workflows": "apis/argoproj.io/v1alpha1",
}


def path(kind, *names):
    """The API's path for a kind in the namespace, for one object of it, or for that object's subresource."""
    return "/".join(["", _GROUPS.get(kind, "api/v1"), "namespaces", NAMESPACE, kind, *names])


def owner_reference(owner):
    named = {key: owner["metadata"][key] for key in ("name", "uid")}
    kind = {key: owner[key] for key in ("apiVersion", "kind")}
    return named | kind | {"controller": True, "blockOwnerDeletion": True}


class ControlPlane:
    def __init__(self, folder, stack):
        self.folder, self._stack, self.closed = folder, stack, threading.Event()
        self.certificate = folder / "certificates" / "apiserver.crt"
        self._token, self._etcd, self._port = (
            secrets.token_hex(16),
            f"http://{HOST}:{free_port()}",
            free_port(),
        )
        self._balancer = stack.enter_context(_load_balancer(self._port))
        self.url = f"https://{HOST}:{self._balancer.server_address[1]}"
        self._http = requests.Session()
        self._http.trust_env, self._http.verify = False, str(self.certificate)
        self._http.headers["Authorization"] = f"Bearer {self._token}"
        self._http.mount("https://", requests.adapters.HTTPAdapter(pool_maxsize=32))
        self.admin_config = self._write_config(folder / "admin", self._token)

    def start(self):
        key = rsa.generate_private_key(65537, 2048).private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        (self.folder / "accounts.key").write_bytes(key)
        (self.folder / "tokens").write_text(f"{self._token},admin,admin,system:masters\n")
        # The log leaves out the server's own calls, and the reads of the stand-ins and the controllers.
        rules = [{"level": "None", "users": ["system:apiserver"]}]
        rules += [
            {"level": "None", "users": ["admin"], "verbs": ["get", "list", "watch"]},
            {"level": "Metadata"},
        ]
        policy = {"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "omitStages": ["RequestReceived"]}
        (self.folder / "audit.json").write_text(json.dumps(policy | {"rules": rules}))
        self._run(
            "etcd",
            "--data-dir=etcd",
            f"--listen-client-urls={self._etcd}",
            f"--advertise-client-urls={self._etcd}",
            f"--listen-peer-urls=http://{HOST}:{free_port()}",
            "--unsafe-no-fsync",
        )
        self.start_api_server()
        self._install_upstream()  # first, because the garbage collector looks for new kinds only every 30 s
        common = [f"--kubeconfig={self.admin_config}", "--secure-port=0", "--leader-elect=false"]
        controllers = ",".join(f"{name}-controller" for name in CONTROLLERS)
        self._run("kube-controller-manager", *common, f"--controllers={controllers}")
        self._run("kube-scheduler", *common)
        self._install_svs()

    def start_api_server(self):
        self._api_server = self._run(
            "kube-apiserver",
            f"--etcd-servers={self._etcd}",
            f"--bind-address={HOST}",
            f"--advertise-address={HOST}",
            f"--secure-port={self._port}",
            "--endpoint-reconciler-type=none",
            "--cert-dir=certificates",
            "--token-auth-file=tokens",
            "--authorization-mode=RBAC",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            "--service-account-issuer=https://kubernetes.default.svc",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
            "--service-cluster-ip-range=127.1.0.0/24",
            "--kubelet-preferred-address-types=InternalIP",
            "--audit-policy-file=audit.json",
            "--audit-log-path=audit.log",
        )

        def ready():
            assert self._api_server.poll() is None, (self.folder / "kube-apiserver.log").read_text()[-4000:]
            time.sleep(0.25)
            with suppress(OSError):
                return self._http.get(f"https://{HOST}:{self._port}/readyz", timeout=10).ok

        wait_for(ready, "the API server")
        self._balancer.healthy = True

    @contextmanager
    def api_server_stopped(self):
        self._balancer.healthy = False
        self._api_server.kill()
        self._api_server.wait()
        try:
            yield
        finally:
            self.start_api_server()

    def _install_upstream(self):
        runtimes = {
            name: {
                job["name"]: [
                    each["name"] for each in job["template"]["spec"]["template"]["spec"]["containers"]
                ]
                for job in runtime["spec"]["template"]["spec"]["replicatedJobs"]
            }
            for name, runtime in of_kind("local", "ClusterTrainingRuntime").items()
        }
        upstream = Path(__file__).with_name("upstream.yaml").read_text()
        self.kubectl(
            "create", "-f", SCHEMAS, "-f", "-", input=upstream.replace("RUNTIMES", json.dumps(runtimes))
        )
        established = ["wait", "--for=condition=established", "crd", "--all"]
        wait_for(lambda: self.kubectl(*established, check=False).returncode == 0, "the CRDs")

    def _install_svs(self):
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
        self.call("POST", "/api/v1/namespaces", {"metadata": {"name": NAMESPACE, "labels": labels}})
        self.kubectl("create", "-f", "-", input=output(ROOT / "infra/secrets.sh", "--s3"))
        self.kubectl("apply", "--warnings-as-errors", "-k", ROOT / "infra/overlays/local")
        self.suspend_cleanup(True)

    def suspend_cleanup(self, suspended):
        """Tests start the CronJob's job themselves, so that they know who deleted what."""
        self.kubectl("patch", "cronjob/svs-cleanup", "-p", json.dumps({"spec": {"suspend": suspended}}))

    def _run(self, name, *arguments):
        with (self.folder / f"{name}.log").open("a") as log:
            process = subprocess.Popen([program(name), *arguments], cwd=self.folder, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def kubectl(self, *arguments, check=True, **options):
        command = [program("kubectl"), f"--kubeconfig={self.admin_config}", f"--namespace={NAMESPACE}"]
        command += [f"--cache-dir={self.folder / 'kubectl'}", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert not (check and done.returncode), done.stderr
        return done

    def call(self, method, address, body=None, allow=()):
        """The answer to a call as the administrator, or None for a status that is allowed."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        answer = self._http.request(method, self.url + address, json=body, headers={"Content-Type": kind})
        if answer.status_code in allow:
            return None
        if answer.status_code == 429 or answer.status_code >= 500:
            raise requests.ConnectionError(answer.text)
        assert answer.ok, answer.text
        return answer.json()

    def items(self, kind):
        return self.call("GET", path(kind))["items"]

    def watch(self, kind, on_change):
        """A kind's objects by name, which a thread keeps up to date. Iterate over a copy."""
        known = {}

        def follow():
            listing = self.call("GET", path(kind))
            current = {each["metadata"]["name"]: each for each in listing["items"]}
            known.update(current)
            for name in known.keys() - current.keys():
                del known[name]
            on_change()
            query = {"watch": "true", "resourceVersion": listing["metadata"]["resourceVersion"]}
            with self._http.get(self.url + path(kind), params=query, stream=True) as stream:
                for event in map(json.loads, stream.iter_lines(chunk_size=None) if stream.ok else []):
                    if event["type"] == "DELETED":
                        del known[event["object"]["metadata"]["name"]]
                    elif event["type"] != "ERROR":
                        known[event["object"]["metadata"]["name"]] = event["object"]
                    on_change()

        def keep_following():
            while not self.closed.wait(0.2):
                with suppress(requests.RequestException):
                    follow()

        threading.Thread(target=keep_following, daemon=True).start()
        return known

    def config_for(self, account, file, pod=None):
        """Write a KUBECONFIG with a service account's token. One that is bound to a pod ends with the pod."""
        spec = {"expirationSeconds": 86_400}
        if pod:
            spec["boundObjectRef"] = {"kind": "Pod", "apiVersion": "v1", "name": pod["metadata"]["name"]}
        granted = self.call("POST", path("serviceaccounts", account, "token"), {"spec": spec})
        return self._write_config(file, granted["status"]["token"])

    def _write_config(self, file, token):
        server = {"server": self.url, "certificate-authority": str(self.certificate)}
        access = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
        }
        file.write_text(json.dumps(access))
        return str(file.resolve())

    def audit(self):
        """Each call so far, as (account or user, verb, resource, status)."""
        events = map(json.loads, (self.folder / "audit.log").read_text().split("\n")[:-1])
        return [
            (
                event["user"].get("username", "").rpartition(":")[2],
                event["verb"],
                event.get("objectRef", {}).get("resource"),
                event.get("responseStatus", {}).get("code"),
            )
            for event in events
        ]


class _Forward(socketserver.BaseRequestHandler):
    def handle(self):
        if not self.server.healthy:
            return
        with suppress(OSError), socket.create_connection((HOST, self.server.target)) as target:
            peers = {self.request: target, target: self.request}
            for end in peers:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while content := (source := select.select(peers, [], [])[0][0]).recv(1 << 16):
                peers[source].sendall(content)


@contextmanager
def _load_balancer(target):
    """As in front of a real API server, which refuses everyone until it has read its Roles."""
    with socketserver.ThreadingTCPServer((HOST, 0), _Forward) as server:
        server.daemon_threads, server.target, server.healthy = True, target, False
        server.socket.listen(128)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def control_plane():
    if not SCHEMAS:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("SVS_TEST_SCHEMAS does not name the folder of upstream's CRDs.")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        plane = ControlPlane(Path(folder), stack)
        plane.start()
        stack.callback(plane.closed.set)
        yield plane


@contextmanager
def reconciling(plane, kinds, reconcile):
    """Run a controller: `reconcile` gets the objects of each kind, after every change and twice a second."""
    changed, stopped = threading.Event(), threading.Event()
    watched = [plane.watch(kind, changed.set) for kind in kinds]

    def loop():
        while not stopped.is_set():
            changed.wait(0.5)
            changed.clear()
            with suppress(requests.RequestException):  # the API server is away
                reconcile(*(objects.copy() for objects in watched))

    (thread := threading.Thread(target=loop, daemon=True)).start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()

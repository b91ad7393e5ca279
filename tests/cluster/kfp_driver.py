"""A stand-in for the driver and launcher of Kubeflow Pipelines 2.18: each task of a run becomes a pod.

Paths are under backend/src in kubeflow/pipelines. An attempt gets a copy of its input artifacts, and its
outputs are copied to the store only if it succeeds.
"""

import json
import re
import shutil
import tempfile
import threading
import traceback
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from svs.storage import bucket
from tests.cluster.argo import NodeFailed, Workflow
from tests.cluster.control_plane import path
from tests.cluster.kfp_api import Refused, task_detail

TASK_LABEL = "rehearsal/task"  # for the tests to find a task's pods by

# v2/component/launcher_v2.go has no handler for SIGTERM, and Argo's wrapper exits a second after it.
LAUNCHER = [
    "bash",
    "-c",
    """trap 'trap "" TERM; kill -TERM 0; sleep 1; exit 143' TERM; "$@" & wait $!""",
    "-",
]
# v2/compiler/argocompiler/security_context.go: all of `restricted` but runAsNonRoot.
SECURITY = {
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}
POD_FIELDS = {"KFP_POD_NAME": "metadata.name", "KFP_POD_UID": "metadata.uid"}  # argocompiler/common.go


class Driver:
    def __init__(self, kfp, plane, kubelet, folder, root=None):
        """`root` stands for `defaultPipelineRoot` in KFP's ConfigMap kfp-launcher."""
        self.root = root
        self.kfp, self.plane, self.kubelet, self.folder = kfp, plane, kubelet, folder
        self.workflows = {}  # by run
        self.cache = {}  # by task, and then by all that it was given
        self.artifacts = {}  # the newest, by task and name
        self._succeeded, self._threads = {}, []
        self._watched = [plane.watch(kind, lambda: None) for kind in ("pods", "workflows")]
        kfp.on_start, kfp.on_terminate, kfp.on_kill = self._start, self._terminate, self.delete_workflow

    def wait(self):
        for thread in self._threads:
            thread.join()

    def delete_workflow(self, run):
        self.plane.call("DELETE", path("workflows", self.workflows[run.run_id].name))

    def _start(self, run):
        if run.run_id not in self.workflows:
            self.workflows[run.run_id] = Workflow(self.plane, self.kubelet, *self._watched, run.run_id)
        # common/util/workflow.go, GenerateRetryExecution: a retry lifts the deadline.
        self.workflows[run.run_id].change(spec={"activeDeadlineSeconds": None}, status={"phase": "Running"})
        self.kfp.set_state(run, "RUNNING")
        self._threads.append(threading.Thread(target=self._run, args=(run,), daemon=True))
        self._threads[-1].start()

    def _terminate(self, run):
        """apiserver/resource/resource_manager.go, TerminateRun and TerminateWorkflow."""
        if not self.workflows[run.run_id].change(spec={"activeDeadlineSeconds": 0}):
            raise Refused(500, f"Failed to terminate run {run.run_id} due to error terminating its workflow")

    def _run(self, run):
        phase = "Failed"
        try:
            self._dag(run, run.pipeline_spec["pipeline_spec"]["root"], run.runtime_config.parameters)
            phase = "Succeeded"
        except NodeFailed:
            pass
        except Exception:
            traceback.print_exc()
        workflow = self.workflows[run.run_id]
        # apiserver/resource/resource_manager.go, ReportWorkflowResource: a deleted Workflow reports no end.
        if workflow.change(status={"phase": phase}):
            self.kfp.set_state(run, phase.upper())

    def _dag(self, run, component, given):
        """v2/compiler/argocompiler/dag.go: a task starts once those it depends on have ended."""
        tasks, ended = component["dag"]["tasks"], {}
        with ThreadPoolExecutor(len(tasks)) as pool:
            while len(ended) < len(tasks):
                for name, task in tasks.items():
                    if name not in ended and set(task.get("dependentTasks", [])) <= ended.keys():
                        ended[name] = pool.submit(self._task, run, name, task, given, ended)
        for future in ended.values():
            future.result()

    def _task(self, run, name, task, given, ended):
        for earlier in task.get("dependentTasks", []):
            if ended[earlier].exception() and not _is_exit_handler(task):
                raise NodeFailed(earlier)
        inputs = task.get("inputs", {})
        parameters = {key: _resolve(spec, given, ended) for key, spec in inputs.get("parameters", {}).items()}
        artifacts = {key: _resolve(spec, given, ended) for key, spec in inputs.get("artifacts", {}).items()}
        # v2/compiler/argocompiler/dag.go, task: a condition becomes Argo's `when`, and false skips the task.
        if condition := task.get("triggerPolicy", {}).get("condition"):
            key = re.fullmatch(r"inputs\.parameter_values\['(.+)'\] == true", condition)[1]
            if parameters[key] is not True:
                return {}
        component = run.pipeline_spec["pipeline_spec"]["components"][task["componentRef"]["name"]]
        if "dag" in component:
            return self._dag(run, component, parameters)
        if (run.run_id, name) not in self._succeeded:  # a retry of the run keeps these
            self._succeeded[run.run_id, name] = self._cached(
                run, name, task, component, parameters, artifacts
            )
        return self._succeeded[run.run_id, name]

    def _cached(self, run, name, task, component, parameters, artifacts):
        """v2/cacheutils/cache.go: the key is the inputs, image, command and literal environment."""
        container = _executor(run, component)
        terms = [parameters, artifacts, [container[part] for part in ("image", "command", "args", "env")]]
        key, cache = json.dumps(terms, sort_keys=True), self.cache.setdefault(name, {})
        self.kfp.set_task(run, task_detail(f"{name}-driver", "Succeeded", [name]))
        if not (task["cachingOptions"].get("enableCache") and key in cache):
            with tempfile.TemporaryDirectory(dir=self.folder) as disk:
                cache[key] = self._launch(run, name, task, component, parameters, artifacts, Path(disk))
        self.kfp.set_task(run, task_detail(name, "Succeeded"))
        return cache[key]

    def _launch(self, run, name, task, component, parameters, artifacts, disk):
        """v2/component/launcher_v2.go, executeV2 and collectOutputParameters"""
        wanted = component.get("outputDefinitions", {})
        made = {
            key: {"name": key, "type": spec["artifactType"], "uri": str(disk / "out" / key), "metadata": {}}
            for key, spec in wanted.get("artifacts", {}).items()
        }
        copies = {key: artifact | {"uri": str(disk / "in" / key)} for key, artifact in artifacts.items()}
        files = {key: {"outputFile": str(disk / "out" / key)} for key in wanted.get("parameters", {})}
        order = {
            "inputs": {
                "parameterValues": parameters,
                "artifacts": {key: {"artifacts": [artifact]} for key, artifact in copies.items()},
            },
            "outputs": {
                "parameters": files,
                "artifacts": {key: {"artifacts": [artifact]} for key, artifact in made.items()},
                "outputFile": str(disk / "out" / "executor_output.json"),
            },
        }

        def on_attempt(number, phase):
            self.kfp.set_task(run, task_detail(f"executor({number})", phase), key=f"{name}({number})")
            self.kfp.set_task(run, task_detail(name, phase, ["executor"]))
            if phase == "Running":
                for folder in ("in", "out"):
                    shutil.rmtree(disk / folder, ignore_errors=True)
                    (disk / folder).mkdir()
                for key, artifact in artifacts.items():
                    _download(artifact["uri"], disk / "in" / key)

        pod = step_pod(run, name, component, json.dumps(order))
        self.workflows[run.run_id].run(pod, task.get("retryPolicy", {}), _is_exit_handler(task), on_attempt)

        told, outputs = json.loads((disk / "out" / "executor_output.json").read_text()), {}
        for key, spec in wanted.get("parameters", {}).items():
            text = (disk / "out" / key).read_text() if (disk / "out" / key).exists() else None
            written = text if spec["parameterType"] == "STRING" or text is None else json.loads(text)
            outputs[key] = told.get("parameterValues", {}).get(key, written)
            assert outputs[key] is not None, f"{name} wrote no {key}"
        for key, artifact in made.items():
            stored = f"{self.root}/{run.run_id}/{name}/{uuid.uuid4()}/{key}"
            _upload(disk / "out" / key, stored)
            outputs[key] = artifact | told["artifacts"][key]["artifacts"][0] | {"uri": stored}
            self.artifacts[name, key] = outputs[key]
        return outputs


def step_pod(run, name, component, executor_input):
    """v2/driver/driver.go, initPodSpecPatch, and v2/driver/k8s.go, extendPodSpecPatch."""
    executor, platform = _executor(run, component), run.pipeline_spec["platform_spec"]["platforms"]
    extras = platform["kubernetes"]["deploymentSpec"]["executors"][component["executorLabel"]]
    fields = POD_FIELDS | {field["name"]: field["fieldPath"] for field in extras["fieldPathAsEnv"]}
    sources = {variable: {"fieldRef": {"fieldPath": field}} for variable, field in fields.items()}
    for kind in ("configMap", "secret"):
        for use in extras[f"{kind}AsEnv"]:
            for each in use["keyToEnv"]:
                key = {"name": use[f"{kind}Name"], "key": each[f"{kind}Key"], "optional": use.get("optional")}
                sources[each["envVar"]] = {f"{kind}KeyRef": key}
    sizes, mounts = executor["resources"], extras["emptyDirMounts"]
    user = {key: json.loads(str(value).lower()) for key, value in extras.get("securityContext", {}).items()}
    gpu = sizes.get("accelerator")
    limits = {"memory": sizes["resourceMemoryLimit"]} | (
        {gpu["resourceType"]: gpu["resourceCount"]} if gpu else {}
    )
    volumes = [{"name": m["volumeName"], "emptyDir": {"sizeLimit": m["sizeLimit"]}} for m in mounts]
    for use in extras.get("configMapAsVolume", []):
        volumes.append({"name": use["configMapName"], "configMap": {"name": use["configMapName"]}})
        mounts = [*mounts, {"volumeName": use["configMapName"], "mountPath": use["mountPath"]}]
    container = {
        "name": "main",
        "image": executor["image"],
        "command": LAUNCHER,
        "args": [
            executor_input if word == "{{$}}" else word for word in executor["command"] + executor["args"]
        ],
        "env": executor["env"] + [{"name": key, "valueFrom": source} for key, source in sources.items()],
        "resources": {
            "requests": {"cpu": sizes["resourceCpuRequest"], "memory": sizes["resourceMemoryRequest"]},
            "limits": limits,
        },
        "securityContext": SECURITY | user,
        "volumeMounts": [{"name": mount["volumeName"], "mountPath": mount["mountPath"]} for mount in mounts],
    }
    spec = {
        "serviceAccountName": run.service_account,
        "restartPolicy": "Never",
        "containers": [container],
        "volumes": volumes,
        "nodeSelector": extras.get("nodeSelector", {}).get("labels"),
        "tolerations": extras.get("tolerations"),
        "imagePullSecrets": [{"name": each["secretName"]} for each in extras.get("imagePullSecret", [])],
        "activeDeadlineSeconds": int(extras.get("activeDeadlineSeconds", 0)) or None,
    }
    metadata = extras["podMetadata"]
    return {"metadata": metadata | {"labels": metadata["labels"] | {TASK_LABEL: name}}, "spec": spec}


def _executor(run, component):
    executors = run.pipeline_spec["pipeline_spec"]["deploymentSpec"]["executors"]
    return executors[component["executorLabel"]]["container"]


def _is_exit_handler(task):
    """v2/compiler/argocompiler/dag.go makes such a task an exit hook of the task that it depends on."""
    return task.get("triggerPolicy", {}).get("strategy") == "ALL_UPSTREAM_TASKS_COMPLETED"


def _resolve(spec, given, ended):
    [(kind, source)] = spec.items()
    if kind == "componentInputParameter":
        return given[source]
    if kind == "runtimeValue":
        return source["constant"]
    return ended[source["producerTask"]].result()[
        source.get("outputParameterKey") or source["outputArtifactKey"]
    ]


def _upload(local, uri):
    """v2/objectstore/object_store.go, UploadBlob: a file, or each file of a folder."""
    for file in filter(Path.is_file, [local, *local.rglob("*")]):
        bucket.upload(file, uri + str(file).removeprefix(str(local)))


def _download(uri, local):
    """v2/objectstore/object_store.go, DownloadBlob: the objects below the name, or else the one of it."""
    if bucket.list_files(uri):
        bucket.download_folder(uri, local)
    elif bucket.exists(uri):
        bucket.download(uri, local)

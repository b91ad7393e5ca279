"""KFP's driver and launcher, for the stand-in: each task of a compiled pipeline runs as a process.

A process starts in an empty folder, with the environment that its pod would have and nothing of the test's.
Its artifacts are copied in before it and out after it, and the folder is then deleted.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


class TaskFailed(Exception):
    pass


@dataclass
class Pod:
    run_id: str
    task: str
    status: int | None  # None: it was taken from the cache
    log: str = ""


class Driver:
    """`sources` holds the ConfigMaps and Secrets by name; `image` is the environment that every pod has."""

    def __init__(self, kfp, folder, sources, image):
        self.kfp, self.folder, self.sources, self.image = kfp, folder, sources, image
        self.pods, self._cache, self._threads, self._processes = [], {}, [], []
        self.artifacts = {}  # the newest, by task and name
        kfp.on_start = self._start

    def wait(self):
        for thread in self._threads:
            thread.join()

    def kill(self):
        for process in self._processes:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def logs(self):
        return "\n".join(f"--- {pod.task}: {pod.status}\n{pod.log[-4000:]}" for pod in self.pods)

    def _start(self, run):
        self._threads.append(threading.Thread(target=self._run, args=(run,), daemon=True))
        self._threads[-1].start()

    def _run(self, run):
        self.kfp.set_state(run, "RUNNING")
        try:
            self._dag(run, run.pipeline_spec["pipeline_spec"]["root"], run.runtime_config.parameters)
        except Exception:
            traceback.print_exc()
            self.kfp.set_state(run, "FAILED")
        else:
            self.kfp.set_state(run, "SUCCEEDED")

    def _dag(self, run, component, given):
        """Tasks run side by side, each once those it depends on have ended."""
        tasks, ended = component["dag"]["tasks"], {}
        with ThreadPoolExecutor(len(tasks)) as pool:
            while len(ended) < len(tasks):
                for name, task in tasks.items():
                    if name not in ended and set(task.get("dependentTasks", [])) <= ended.keys():
                        ended[name] = pool.submit(self._task, run, name, task, given, ended)
        for future in ended.values():
            future.result()

    def _task(self, run, name, task, given, ended):
        policy = task.get("triggerPolicy", {})
        for earlier in task.get("dependentTasks", []):
            if ended[earlier].exception() and policy.get("strategy") != "ALL_UPSTREAM_TASKS_COMPLETED":
                raise TaskFailed(earlier)
        inputs = task.get("inputs", {})
        parameters = {key: _resolve(spec, given, ended) for key, spec in inputs.get("parameters", {}).items()}
        artifacts = {key: _resolve(spec, given, ended) for key, spec in inputs.get("artifacts", {}).items()}
        if condition := policy.get("condition"):
            key = re.fullmatch(r"inputs\.parameter_values\['(.+)'\] == true", condition)[1]
            if parameters[key] is not True:
                return {}
        spec = run.pipeline_spec["pipeline_spec"]
        component = spec["components"][task["componentRef"]["name"]]
        if "dag" in component:
            return self._dag(run, component, parameters)

        container = spec["deploymentSpec"]["executors"][component["executorLabel"]]["container"]
        terms = [parameters, artifacts, [container[part] for part in ("image", "command", "args", "env")]]
        key, cached = json.dumps(terms, sort_keys=True), task["cachingOptions"].get("enableCache")
        if cached and key in self._cache:
            self.pods.append(Pod(run.run_id, name, None))
            return self._cache[key]
        with tempfile.TemporaryDirectory(dir=self.folder) as disk:
            self._cache[key] = self._launch(
                run, name, component, container, parameters, artifacts, Path(disk)
            )
        return self._cache[key]

    def _launch(self, run, name, component, container, parameters, artifacts, disk):
        wanted = component.get("outputDefinitions", {})
        for folder in ("in", "out", "work", "home"):
            (disk / folder).mkdir()
        for key, artifact in artifacts.items():
            _copy(Path(artifact["uri"]), disk / "in" / key)
        made = {
            key: {"name": key, "type": spec["artifactType"], "uri": str(disk / "out" / key), "metadata": {}}
            for key, spec in wanted.get("artifacts", {}).items()
        }
        order = {
            "inputs": {
                "parameterValues": parameters,
                "artifacts": {
                    k: {"artifacts": [a | {"uri": str(disk / "in" / k)}]} for k, a in artifacts.items()
                },
            },
            "outputs": {
                "parameters": {
                    key: {"outputFile": str(disk / "out" / key)} for key in wanted.get("parameters", {})
                },
                "artifacts": {key: {"artifacts": [artifact]} for key, artifact in made.items()},
                "outputFile": str(disk / "out" / "executor_output.json"),
            },
        }
        arguments = [json.dumps(order) if argument == "{{$}}" else argument for argument in container["args"]]
        with (disk / "log").open("w") as log:
            process = subprocess.Popen(
                [*container["command"], *arguments],
                cwd=disk / "work",
                env=self._environment(run, component, container, disk),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )
        self._processes.append(process)
        self.pods.append(Pod(run.run_id, name, process.wait(), (disk / "log").read_text()))
        if process.returncode:
            raise TaskFailed(name)

        told, outputs = json.loads((disk / "out" / "executor_output.json").read_text()), {}
        for key, spec in wanted.get("parameters", {}).items():
            text = (disk / "out" / key).read_text() if (disk / "out" / key).exists() else None
            written = text if spec["parameterType"] == "STRING" or text is None else json.loads(text)
            outputs[key] = told.get("parameterValues", {}).get(key, written)
            assert outputs[key] is not None, f"{name} wrote no {key}"
        for key, artifact in made.items():
            stored = self.folder / f"artifact-{uuid.uuid4().hex}"
            _copy(disk / "out" / key, stored)
            outputs[key] = artifact | told["artifacts"][key]["artifacts"][0] | {"uri": str(stored)}
            self.artifacts[name, key] = outputs[key]
        return outputs

    def _environment(self, run, component, container, disk):
        pods = run.pipeline_spec["platform_spec"]["platforms"]["kubernetes"]["deploymentSpec"]["executors"]
        pod = pods[component["executorLabel"]]
        values = {variable["name"]: variable["value"] for variable in container["env"]}
        for mount in pod["emptyDirMounts"]:
            (volume := disk / mount["volumeName"]).mkdir()
            values = {k: re.sub(f"^{mount['mountPath']}", str(volume), v) for k, v in values.items()}
        namespace = self.kfp.experiments[run.experiment_id].namespace
        fields = {"metadata.labels['pipeline/runid']": run.run_id, "metadata.namespace": namespace}
        notes = pod["podMetadata"]["annotations"]
        fields |= {f"metadata.annotations['{key}']": value for key, value in notes.items()}
        values |= {field["name"]: fields[field["fieldPath"]] for field in pod["fieldPathAsEnv"]}
        for kind in ("configMap", "secret"):
            for use in pod[f"{kind}AsEnv"]:
                source = self.sources[use[f"{kind}Name"]]
                keys = {each["envVar"]: each[f"{kind}Key"] for each in use["keyToEnv"]}
                values |= {variable: source[key] for variable, key in keys.items() if key in source}
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
        return {"PATH": path, "HOME": str(disk / "home")} | self.image | values


def _resolve(spec, given, ended):
    [(kind, source)] = spec.items()
    if kind == "componentInputParameter":
        return given[source]
    if kind == "runtimeValue":
        return source["constant"]
    return ended[source["producerTask"]].result()[
        source.get("outputParameterKey") or source["outputArtifactKey"]
    ]


def _copy(source, target):
    if source.exists():
        (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target)

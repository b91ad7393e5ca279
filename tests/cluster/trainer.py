"""Stand-ins for the controllers of kubeflow/trainer 2.3 and kubernetes-sigs/jobset 0.12.

A TrainJob becomes a JobSet, and that a Job. From there on Kubernetes's own controllers do the work.
"""

import copy
from datetime import UTC, datetime
from functools import partial

from tests.cluster.control_plane import owner_reference, path, reconciling

RUNTIMES = "/apis/trainer.kubeflow.org/v1alpha1/clustertrainingruntimes"
RANK = "metadata.annotations['batch.kubernetes.io/job-completion-index']"


def trainer(plane):
    return reconciling(plane, ["trainjobs", "jobsets", "jobs"], partial(_reconcile, plane))


def _reconcile(plane, trainjobs, jobsets, jobs):
    for name, trainjob in trainjobs.items():
        _reconcile_trainjob(plane, trainjob, jobsets.get(name))
    for jobset in jobsets.values():
        _reconcile_jobset(plane, jobset, jobs)


def _reconcile_trainjob(plane, trainjob, jobset):
    """Trainer's pkg/controller/trainjob_controller.go. It never looks at `deletionTimestamp`."""
    name, suspended = trainjob["metadata"]["name"], trainjob["spec"]["suspend"]
    if _true(trainjob) & {"Complete", "Failed"}:
        return
    if jobset is None:
        runtime = plane.call("GET", f"{RUNTIMES}/{trainjob['spec']['runtimeRef']['name']}")
        plane.call("POST", path("jobsets"), _jobset(trainjob, runtime), allow=[409])
        return
    if jobset["spec"]["suspend"] != suspended:
        plane.call("PATCH", path("jobsets", name), {"spec": {"suspend": suspended}}, allow=[404])
    # pkg/runtime/framework/plugins/jobset/jobset.go, Status: the JobSet is found by its name alone.
    ends = jobset.get("status", {}).get("conditions", [])
    conditions = [end | {"type": end["type"].replace("Completed", "Complete")} for end in ends]
    conditions += [_condition("Suspended", "Suspended", "TrainJob is suspended")] if suspended else []
    if {condition["type"] for condition in conditions} != _true(trainjob):
        change = {"metadata": {"uid": trainjob["metadata"]["uid"]}, "status": {"conditions": conditions}}
        plane.call("PATCH", path("trainjobs", name, "status"), change, allow=[404, 409, 422])


def _jobset(trainjob, runtime):
    name, wanted = trainjob["metadata"]["name"], trainjob["spec"]["trainer"]
    template = runtime["spec"]["template"]
    for patch in trainjob["spec"].get("runtimePatches", []):  # pkg/runtime/core/trainingruntime.go
        template = _merged(template, patch["trainingRuntimeSpec"]["template"])
    (job,) = template["spec"]["replicatedJobs"]
    # pkg/runtime/framework/plugins/jobset/builder.go: `trainer` goes to the job with this label.
    assert job["template"]["metadata"]["labels"]["trainer.kubeflow.org/trainjob-ancestor-step"] == "trainer"
    job["template"]["spec"] |= {"parallelism": wanted["numNodes"], "completions": wanted["numNodes"]}
    [node] = [c for c in job["template"]["spec"]["template"]["spec"]["containers"] if c["name"] == "node"]
    node |= {key: wanted[key] for key in ("image", "command", "args") if key in wanted}
    node["resources"] = wanted["resourcesPerNode"]
    torchrun = [  # pkg/runtime/framework/plugins/torch/torch.go, EnforceMLPolicy
        {"name": "PET_NNODES", "value": str(wanted["numNodes"])},
        {"name": "PET_NPROC_PER_NODE", "value": str(wanted["numProcPerNode"])},
        {"name": "PET_NODE_RANK", "valueFrom": {"fieldRef": {"fieldPath": RANK}}},
        {"name": "PET_MASTER_ADDR", "value": f"{name}-node-0-0.{name}"},
        {"name": "PET_MASTER_PORT", "value": "29500"},
    ]
    node["env"] = _merged(node.get("env", []), [*wanted.get("env", []), *torchrun])
    return {
        "apiVersion": "jobset.x-k8s.io/v1alpha2",
        "kind": "JobSet",
        "metadata": {"name": name, "ownerReferences": [owner_reference(trainjob)]},
        "spec": template["spec"] | {"suspend": trainjob["spec"]["suspend"]},
    }


def _merged(base, patch):
    """A strategic merge, as far as svs's patches go: lists of named things merge by name."""
    if isinstance(base, dict):
        return base | {key: _merged(base.get(key), value) for key, value in patch.items()}
    if isinstance(base, list) and all("name" in each for each in [*base, *patch]):
        return list(_merged(*({each["name"]: each for each in side} for side in (base, patch))).values())
    return patch


def _reconcile_jobset(plane, jobset, jobs):
    """JobSet's pkg/controllers/jobset_controller.go. With no failure policy, a failed Job ends it."""
    name, (replicated,) = jobset["metadata"]["name"], jobset["spec"]["replicatedJobs"]
    job_name, suspended = f"{name}-{replicated['name']}-0", jobset["spec"]["suspend"]
    if "deletionTimestamp" in jobset["metadata"] or _true(jobset):
        return
    if (job := jobs.get(job_name)) is None:
        # Indexed by default: pkg/webhooks/jobset_webhook.go.
        spec = {"completionMode": "Indexed", "suspend": suspended} | copy.deepcopy(
            replicated["template"]["spec"]
        )
        spec["template"]["metadata"]["labels"]["jobset.sigs.k8s.io/jobset-name"] = name
        metadata = {"name": job_name, "ownerReferences": [owner_reference(jobset)]}
        plane.call("POST", path("jobs"), {"metadata": metadata, "spec": spec}, allow=[409])
    elif job["metadata"]["ownerReferences"][0]["uid"] != jobset["metadata"]["uid"]:
        return  # an earlier JobSet's, on its way out
    elif job["spec"]["suspend"] != suspended:
        plane.call("PATCH", path("jobs", job_name), {"spec": {"suspend": suspended}}, allow=[404])
    elif ended := _true(job) & {"Complete", "Failed"}:
        failed = f"jobset failed due to one or more job failures (first failed job: {job_name})"
        end = ("Failed", "FailedJobs", failed) if "Failed" in ended else ("Completed", "AllJobsCompleted", "")
        plane.call(
            "PATCH", path("jobsets", name), {"status": {"conditions": [_condition(*end)]}}, allow=[404]
        )


def _true(resource):
    return {c["type"] for c in resource.get("status", {}).get("conditions", []) if c["status"] == "True"}


def _condition(kind, reason, message):
    moment = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    return {
        "type": kind,
        "status": "True",
        "reason": reason,
        "message": message,
        "lastTransitionTime": moment,
    }

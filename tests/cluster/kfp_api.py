"""A stand-in for the API of Kubeflow Pipelines. It reads and answers in `kfp_server_api`'s own models.

Its rules are those of the 2.x server, under backend/src in kubeflow/pipelines.
"""

import json
import re
import threading
import uuid
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import kfp_server_api as api
from google.protobuf import json_format

from tests.cluster.kfp_protos import RELEASES, parse_strictly

PAGE = 2  # whatever size is asked for, so that every listing has pages
CRON_RANGES = [(0, 59), (0, 59), (0, 23), (1, 31), (1, 12), (0, 6)]

GRPC_CODES = {
    400: 3,
    401: 16,
    403: 7,
    404: 5,
    500: 13,
}  # google/rpc/code.proto, as `code` in a refusal's body
# What KFP's interface answers for a path that it does not pass on: awslabs/kubeflow-manifests#765.
GATEWAY_PAGE = (404, "text/html; charset=utf-8", "<!DOCTYPE html><pre>Cannot GET /pipeline/apis</pre>")

_codec = api.ApiClient()


class Refused(Exception):
    pass


def cron_fields(expression):
    """KFP's reading: seconds first, an optional weekday last, and no weekday 7.

    crd/controller/scheduledworkflow/util/cron_schedule.go calls robfig/cron, whose spec.go has the bounds.
    """
    fields = []
    for text, (low, high) in zip([*expression.split(), "*"][:6], CRON_RANGES, strict=True):
        values = set(range(low, high + 1)) if text == "*" else set(map(int, text.split(",")))
        if not low <= min(values) <= max(values) <= high:
            raise Refused(400, "Schedule cron is not a supported format")
        fields.append((values, text == "*"))
    return fields


def firings(expression, start, days):
    """When KFP's controller, which keeps UTC, would start a recurring run.

    cron_schedule.go as above, and `dayMatches` in robfig/cron's spec.go.
    """
    (seconds, _), (minutes, _), (hours, _), (dates, any_date), (months, _), (weekdays, any_day) = cron_fields(
        expression
    )
    midnight = start.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    for day in (midnight + timedelta(days=count) for count in range(days)):
        matches = [day.day in dates, day.isoweekday() % 7 in weekdays]
        if day.month in months and (all if any_date or any_day else any)(matches):
            times = (day.replace(hour=h, minute=m, second=s) for h in hours for m in minutes for s in seconds)
            yield from sorted(time for time in times if time > start)


def task_detail(name, phase, children=()):
    """An Argo node as the server reports it: with no `pod_name` and no `error`.

    apiserver/server/api_converter.go, toApiPipelineTaskDetail. Drivers and attempts are nodes too.
    """
    return api.V2beta1PipelineTaskDetail(
        task_id=str(uuid.uuid4()),
        display_name=name,
        state={"Error": "FAILED"}.get(phase, phase.upper()),
        start_time=datetime.now(UTC),
        child_tasks=[api.PipelineTaskDetailChildTask(pod_name=f"svs-{uuid.uuid4().hex}") for _ in children],
    )


class KfpApi:
    """`on_start(run)` is called for each run that is created, triggered or retried."""

    def __init__(self):
        self.experiments, self.runs, self.recurringruns = {}, {}, {}
        self.requests = []  # (method, path, query, body)
        self.namespaces = {"svs"}  # that the caller may use
        self.accounts = {"svs-pipeline"}  # ALLOWEDSERVICEACCOUNTS
        self.login = None  # the (header, value) that it asks for
        self.login_page = False  # as Dex and IAP answer a stranger, in place of a 401
        self.release = RELEASES[-1]
        self.tag = None  # what it calls itself, if not by its release
        self.gateway = None  # the (status, type, text) with which something in front of it answers instead
        self.multi_user = None  # the `MultiUser` that checks each call
        self.killed = []  # the runs whose Workflow was deleted under them; their state never changes again
        self.on_kill = lambda run: None
        self.on_start = lambda run: None
        self.on_terminate = lambda run: self.set_state(run, "FAILED")  # Argo has no phase for cancelled
        self._tasks = {}

    def set_task(self, run, task, key=None):
        tasks = self._tasks.setdefault(run.run_id, {})
        tasks[key or task.display_name] = task
        unordered = sorted(tasks.copy().values(), key=lambda each: each.task_id)
        run.run_details = api.V2beta1RunDetails(task_details=unordered)

    def set_state(self, run, state):
        run.state = state
        run.state_history = [*(run.state_history or []), api.V2beta1RuntimeStatus(state=state)]
        # apiserver/resource/resource_manager.go, RetryRun: until it ends, a run finished at second 0.
        ended = state in ("SUCCEEDED", "FAILED")
        run.finished_at = datetime.now(UTC) if ended else datetime.fromtimestamp(0, UTC)

    def trigger(self, job):
        """Start a recurring run's next run."""
        shared = ("experiment_id", "display_name", "pipeline_spec", "runtime_config", "recurring_run_id")
        shared += ("service_account",)  # apiserver/template/v2_template.go, ScheduledWorkflow
        return self._start(api.V2beta1Run(**{field: getattr(job, field) for field in shared}))

    def answer(self, method, path, query, body):
        self.requests.append((method, path, query, body))
        kind, key, verb = re.fullmatch(r"/pipeline/apis/v2beta1/(\w+)(?:/([^:]+))?(?::(\w+))?", path).groups()
        if kind == "healthz":  # apiserver/main.go, startHTTPProxy
            return {"commit_sha": "unknown", "tag_name": self.tag or self.release}
        store = getattr(self, kind)
        if key is None:
            return self._list(kind, query) if method == "GET" else getattr(self, f"_create_{kind}")(body)
        if key not in store:
            # common/util/error.go, NewResourceNotFoundError
            raise Refused(404, f"ResourceNotFoundError: {kind} {key} not found")
        if method == "GET":
            return store[key]
        if method == "DELETE":
            del store[key]
            self._cascade(key, query)
        else:
            self._act(store[key], verb)
        return {}

    def _cascade(self, recurring_id, query):
        """apiserver/resource/resource_manager.go, DeleteJob: a recurring run owns its runs' Workflows.

        2.15 has no `propagation_policy`, as its release of `kfp_server_api` shows.
        """
        if query.get("propagation_policy") == "ORPHAN" and not self.release.startswith("2.15."):
            return
        for run in self.runs.values():
            if run.recurring_run_id == recurring_id and run.state in ("PENDING", "RUNNING"):
                self.killed.append(run.run_id)
                self.on_kill(run)

    def _act(self, subject, verb):
        if verb in ("enable", "disable"):  # apiserver/resource/resource_manager.go, ChangeJobMode
            subject.status = f"{verb.upper()}D"
        elif verb == "terminate" and subject.state in ("PENDING", "RUNNING"):
            self.set_state(subject, "CANCELING")  # apiserver/storage/run_store.go, TerminateRun
            self.on_terminate(subject)
        elif verb == "retry" and subject.state == "FAILED":  # common/util/workflow.go, GenerateRetryExecution
            self.set_state(subject, "RUNNING")
            self.on_start(subject)
        else:
            raise Refused(400, f"Cannot {verb} a run that is {subject.state}")

    def _list(self, kind, query):
        """apiserver/server/list_request_util.go: the oldest first, unless `sort_by` says otherwise."""
        found = list(getattr(self, kind).values())
        if kind == "experiments":
            self._authorize(query.get("namespace"))
            [wanted] = json.loads(query["filter"])["predicates"]
            place = (query["namespace"], wanted["stringValue"])
            found = [each for each in found if (each.namespace, each.display_name) == place]
        else:
            found = [each for each in found if each.experiment_id == query["experiment_id"]]
        if query.get("sort_by") == "created_at desc":
            found.reverse()
        start = int(query.get("page_token") or 0)
        reply, field = {
            "experiments": (api.V2beta1ListExperimentsResponse, "experiments"),
            "runs": (api.V2beta1ListRunsResponse, "runs"),
            "recurringruns": (api.V2beta1ListRecurringRunsResponse, "recurring_runs"),
        }[kind]
        following = str(start + PAGE) if start + PAGE < len(found) else None
        return reply(**{field: found[start : start + PAGE] or None}, next_page_token=following)

    def _create_experiments(self, body):
        made = _read(body, "V2beta1Experiment")
        self._authorize(made.namespace)
        made.experiment_id = str(uuid.uuid4())
        return self.experiments.setdefault(made.experiment_id, made)

    def _create_runs(self, body):
        return self._start(self._checked(_read(body, "V2beta1Run")))

    def _create_recurringruns(self, body):
        job = self._checked(_read(body, "V2beta1RecurringRun"))
        cron_fields(job.trigger.cron_schedule.cron)
        job.recurring_run_id, job.status = str(uuid.uuid4()), f"{job.mode}D"
        return self.recurringruns.setdefault(job.recurring_run_id, job)

    def _start(self, run):
        """apiserver/resource/resource_manager.go, CreateRun"""
        run.run_id, run.created_at = str(uuid.uuid4()), datetime.now(UTC)
        self.set_state(run, "PENDING")
        self.runs[run.run_id] = run
        self.on_start(run)
        return run

    def _checked(self, job):
        self._authorize(self.experiments[job.experiment_id].namespace)
        if job.service_account not in self.accounts:  # resource_manager.go, authorizeServiceAccount
            raise Refused(400, f"the service account {job.service_account} is not allowed")
        documents = [job.pipeline_spec[name] for name in ("pipeline_spec", "platform_spec")]
        try:
            spec = parse_strictly(self.release, *documents)
        except json_format.ParseError:  # apiserver/template/template.go, New
            raise Refused(400, "unknown template format: pipeline spec is invalid") from None
        # apiserver/template/v2_template.go, validatePipelineJobInputs
        if unknown := set(job.runtime_config.parameters) - set(spec.root.input_definitions.parameters):
            raise Refused(400, f"parameter(s) provided are not required by pipeline: {unknown}")
        return job

    def _authorize(self, namespace):
        """apiserver/resource/resource_manager.go, IsAuthorized. kfp_multi_user.py has the whole of it."""
        if namespace not in self.namespaces:
            raise Refused(403, "Failed to authorize the request")


def _read(body, model):
    """apiserver/common/utils.go, CustomMarshaler: an unknown field is refused."""
    read = _codec.deserialize(SimpleNamespace(data=body), model)
    if unknown := json.loads(body).keys() - _codec.sanitize_for_serialization(read).keys():
        raise Refused(400, f"unknown fields: {unknown}")
    return read


class _Handler(BaseHTTPRequestHandler):
    def _serve(self):
        kfp, address = self.server.kfp, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        if kfp.gateway:
            return self._send(*kfp.gateway)
        stranger = kfp.login and self.headers.get(kfp.login[0]) != kfp.login[1]
        if stranger and kfp.login_page:
            return self._send(200, "text/html", "<html>Log in</html>")
        try:
            if stranger:
                raise Refused(401, "Request header error: there is no user identity header")
            if kfp.multi_user:
                kfp.multi_user.check(self.headers.get("Authorization"), self.command, address.path, body)
            status, reply = 200, kfp.answer(self.command, address.path, dict(parse_qsl(address.query)), body)
        except Refused as refusal:
            status, message = refusal.args
            reply = api.GoogleRpcStatus(code=GRPC_CODES[status], message=message)
        return self._send(status, "application/json", json.dumps(_codec.sanitize_for_serialization(reply)))

    do_GET = do_POST = do_DELETE = _serve

    def _send(self, status, kind, text):
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        server.url = f"http://127.0.0.1:{server.server_port}"
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def kfp_api():
    """Its `environment` points svs at it."""
    with serving(_Handler) as server:
        server.kfp = kfp = KfpApi()
        kfp.environment = {"SVS_KFP_HOST": f"{server.url}/pipeline"}
        yield kfp

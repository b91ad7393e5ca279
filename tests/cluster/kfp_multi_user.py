"""A stand-in for the checks of a multi-user Kubeflow Pipelines. As there, the real API server decides.

Paths are under backend/src/apiserver in kubeflow/pipelines.
"""

import json
import re

from tests.cluster.control_plane import NAMESPACE
from tests.cluster.kfp_api import Refused

AUDIENCE = GROUP = "pipelines.kubeflow.org"  # common/const.go, which names the resources and verbs too
RESOURCES = {"experiments": "experiments", "runs": "runs", "recurringruns": "jobs"}


class MultiUser:
    def __init__(self, plane):
        self.plane = plane

    def check(self, authorization, method, path, body):
        kind, key, action = re.search(r"v2beta1/(\w+)(?:/([^:]+))?(?::(\w+))?", path).groups()
        if kind == "healthz":
            return
        user = self._identify(authorization)
        verb = action or {"GET": "get" if key else "list", "POST": "create", "DELETE": "delete"}[method]
        self._authorize(user, group=GROUP, resource=RESOURCES[kind], verb=verb)
        account = json.loads(body or "{}").get("service_account")
        if account:  # resource/resource_manager.go, authorizeServiceAccount
            self._authorize(user, resource="serviceaccounts", name=account, verb="use")

    def _identify(self, authorization):
        """auth/authenticator_token_review.go"""
        if not authorization:
            raise Refused(401, "Request header error: there is no user identity header")
        review = {"spec": {"token": authorization.removeprefix("Bearer "), "audiences": [AUDIENCE]}}
        status = self.plane.call("POST", "/apis/authentication.k8s.io/v1/tokenreviews", review)["status"]
        if not status.get("authenticated"):
            raise Refused(401, "Review.Status.Authenticated is false")
        return status["user"]["username"]

    def _authorize(self, user, **what):
        """resource/resource_manager.go, IsAuthorized"""
        review = {"spec": {"user": user, "resourceAttributes": what | {"namespace": NAMESPACE}}}
        answer = self.plane.call("POST", "/apis/authorization.k8s.io/v1/subjectaccessreviews", review)
        if not answer["status"]["allowed"]:
            raise Refused(403, f"User '{user}' is not authorized: {what}")

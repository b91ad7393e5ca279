import os
from unittest import mock

import pytest

from svs.cluster.connection import KubernetesApi
from svs.cluster.trainjob_api import TrainJobs
from svs.cluster.trainjob_spec import EXAMPLE_KEY, trainjob
from svs.errors import UserError
from tests.cluster import pods
from tests.cluster.control_plane import NAMESPACE, control_plane
from tests.cluster.rehearsal import rehearsal
from tests.cluster.services import seaweedfs, services, wait_for
from tests.cluster.trainer import trainer
from tests.tiny import tiny


@pytest.fixture(scope="session")
def session_plane():
    with control_plane() as plane, trainer(plane), pods.kubelet(plane) as plane.kubelet:
        with mock.patch.dict(os.environ, KUBECONFIG=plane.admin_config):
            wait_for(lambda: webhook_answers(TrainJobs(KubernetesApi(), NAMESPACE)), "the admission policy")
        yield plane


def webhook_answers(jobs):
    """A new policy takes a moment to apply."""
    job = trainjob(EXAMPLE_KEY, tiny("distributed.cpus=1", "distributed.memory_gb=1").distributed)
    job["spec"]["runtimeRef"]["name"] = "absent"
    try:
        jobs.create(job, dry_run=True)
    except UserError as error:
        return "must be created before" in str(error)


@pytest.fixture
def plane(session_plane):
    """The session's control plane. `calls()` is its audit log since the test began."""
    before = len(session_plane.audit())
    session_plane.calls = lambda: session_plane.audit()[before:]
    session_plane.kubelet.containers.clear()
    yield session_plane
    session_plane.kubectl("delete", "workflows,trainjobs,jobs,resourcequotas", "--all")
    session_plane.kubectl("delete", "pods", "--all", "--force", "--wait=false")
    wait_for(lambda: not session_plane.items("pods"), "the pods to go")


@pytest.fixture(scope="module")
def shared():
    with services(seaweedfs) as running:
        yield running


@pytest.fixture
def cluster(plane, shared, tmp_path):
    with rehearsal(plane, shared, tmp_path) as running:
        yield running

"""svs leaves the process of a program that uses it as it found it."""

import os
import subprocess
import sys
import tarfile
import threading
from pathlib import Path

import numpy as np
import pytest

from svs.environment import LIBRARY_VARIABLES, quiet_libraries
from svs.evaluation.metrics.bss_eval import museval_bss_eval
from svs.launch.definition import load_pipeline

PROGRAM = """
import os, sys
import numpy as np

def state():
    return {
        "environment": dict(os.environ),
        "path": list(sys.path),
        "executable": sys.executable,
        "linalg": dict(vars(np.linalg)),
        "errors": np.geterr(),
        "random": np.random.get_state()[1].tolist(),
    }

before = state()
import svs
for model in ("model", "champion"):
    stems = svs.load(model).separate(np.full(4000, 0.1), 8000)
    assert stems["vocals"].shape == (4000,)
from mlflow.telemetry import get_telemetry_client
assert get_telemetry_client() is None
after = state()
assert after["environment"].items() == before["environment"].items(), (
    after["environment"].items() ^ before["environment"].items()
)
assert after == before, [name for name in before if after[name] != before[name]]
"""


def test_importing_svs_and_separating_change_nothing(workspace):
    with tarfile.open(Path(__file__).parent / "compatibility/format-1.tar.xz") as archive:
        archive.extractall()
    # MLflow would turn its telemetry off by itself under pytest or in CI, so those variables go too.
    environment = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    environment |= {"SVS_WORKSPACE": str(workspace.root), "HOME": str(Path.cwd()), "OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_museval_survives_a_singular_matrix_and_leaves_numpy_and_musdb_alone():
    before = dict(vars(np.linalg)), sys.modules.get("musdb")
    rng = np.random.default_rng(0)
    references = [np.stack([rng.standard_normal(2000), np.zeros(2000)]).astype(np.float32) for _ in range(2)]
    scores = museval_bss_eval(references, [0.9 * reference for reference in references], 2000)
    assert scores[0] == pytest.approx(20, abs=0.01)
    assert (dict(vars(np.linalg)), sys.modules.get("musdb")) == before


def test_loading_the_pipeline_leaves_the_users_modules_of_the_same_names(monkeypatch):
    from svs.launch.definition import _pipeline_module

    _pipeline_module.cache_clear()
    monkeypatch.setitem(sys.modules, "pipeline", os)
    monkeypatch.setitem(sys.modules, "components", os)
    path = list(sys.path)
    assert load_pipeline().name == "svs"
    assert (sys.modules["pipeline"], sys.modules["components"], sys.path) == (os, os, path)


def test_a_variable_stays_set_until_the_last_thread_leaves(monkeypatch):
    name = next(iter(LIBRARY_VARIABLES))
    monkeypatch.delenv(name)
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with quiet_libraries():
            entered.set()
            may_leave.wait()

    thread = threading.Thread(target=other)
    thread.start()
    entered.wait()
    with quiet_libraries():
        may_leave.set()
        thread.join()
        assert os.environ[name] == "true"
    assert name not in os.environ

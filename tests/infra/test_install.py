"""`make light` and `make run`, each in an environment of its own, and the lists that they install."""

import importlib.util
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import svs as package
from svs.audio.read import read_audio
from svs.models.folder import load_model, model_digest
from svs.registry.pyfunc import FOR_PYFUNC, save_pyfunc
from tests.audio.helpers import encode, tones
from tests.commands import svs
from tests.infra.manifests import ROOT, output
from tests.infra.test_image import clean_environment
from tests.server_process import listening
from tests.songs import write_source
from tests.tiny import write_params

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
LIGHT = re.findall(r"^[^#\n].*", (ROOT / "src/svs/requirements-light.txt").read_text(), re.MULTILINE)
HEAVY = {"kfp", "dvc", "mlflow", "optuna"}


def script():
    spec = importlib.util.spec_from_file_location("install", ROOT / "scripts/install.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_parts_are_parts_of_the_whole():
    whole = {re.match(r"[\w.-]+", line)[0] for line in PROJECT["project"]["dependencies"]}
    assert {*LIGHT, *PROJECT["dependency-groups"]["run"]} - whole == {"mlflow-skinny"}


def test_uv_is_given_pips_sources():
    config = "global.index-url='http://a'\n:env:.index-url='http://b'\nglobal.find-links='/x\\n/y'\nglobal.quiet='1'"
    assert script().uv_variables(config) == {"UV_DEFAULT_INDEX": "http://b", "UV_FIND_LINKS": "/x,/y"}


def test_make_passes_over_a_python_that_does_not_work():
    Path("python3").write_text("#!/bin/sh\nexit 127\n")
    Path("python3").chmod(0o755)
    command = [shutil.which("make"), "--dry-run", "-C", ROOT, "light"]
    refused = subprocess.run(command, env={"PATH": str(Path.cwd())}, capture_output=True, text=True)
    assert "svs needs Python 3.11" in refused.stderr
    Path("python3.12").symlink_to(Path(sys.executable).resolve())
    assert "python3.12 scripts/install.py" in output(*command, env={"PATH": str(Path.cwd())})


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """The tests that use it add to it, in their order."""
    folder = tmp_path_factory.mktemp("light environment")
    output(
        "make", "-C", ROOT, "light", f"LIGHT={folder}", f"PYTHON={sys.executable}", env=clean_environment()
    )
    yield folder / "bin"
    shutil.rmtree(folder)


def refusal(program, *arguments):
    done = subprocess.run([program, *arguments], env=clean_environment(), capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    return done.stderr


@pytest.fixture
def model():
    write_params()
    svs("train", "--data", write_source(Path("stems")), "--out", "trained")
    svs("models", "export", "trained", "--out", "model")
    return load_model(Path("model"))


@pytest.mark.slow
def test_the_light_environment_separates_and_serves_and_says_what_it_lacks(environment, model):
    light, variables = environment / "svs", clean_environment()
    (packages,) = environment.parent.glob("lib/*/site-packages")
    assert HEAVY.isdisjoint(path.name for path in packages.iterdir())
    assert not (packages / "torch/bin/test_api").exists()
    assert (packages / "torch/bin/torch_shm_manager").exists()
    song = encode("song.mp3", tones(9001, 16_000) / 8, rate=16_000)
    expected = package.load("model").separate(*read_audio(song))["vocals"]

    output(light, "separate", song, "--model", "model", env=variables)
    assert np.allclose(read_audio(Path("separated/song/vocals.wav"))[0], expected, atol=1e-2)
    with listening(["serve", "--model", "model"], [light], variables) as client:
        reply = client.post("/v1/separate?stem=vocals", files={"file": song.read_bytes()})
        assert (reply.status_code, reply.headers["X-Model-Version"]) == (200, model_digest(model))
        assert 'svs_model_version{model="svs"} 0.0' in client.get("/metrics").text

    assert "svs models export champion" in refusal(light, "separate", song)
    assert "--model" in refusal(light, "serve")
    assert "make install" in refusal(light, "run")
    states = {
        each["part"]: each["state"] for each in json.loads(output(light, "doctor", "--json", env=variables))
    }
    assert (states["FFmpeg"], states["MLflow"]) == ("ok", "unused")


@pytest.mark.slow
def test_a_version_loads_with_its_own_requirements_alone(environment, model):
    save_pyfunc(model, Path("version"))
    listed = re.findall(r"^(.+)==", Path("version/requirements.txt").read_text(), re.MULTILINE)
    assert listed == [*LIGHT, *FOR_PYFUNC]
    python, variables = environment / "python", clean_environment() | {"MLFLOW_DISABLE_TELEMETRY": "true"}
    output(python, "-m", "pip", "uninstall", "--yes", "svs", env=variables)
    output(python, "-m", "pip", "install", "--no-compile", "-r", "version/requirements.txt", env=variables)
    program = (
        "import mlflow.pyfunc, numpy; "
        "print(mlflow.pyfunc.load_model('version').predict(numpy.ones((1, 900), 'f4'))['vocals'].shape)"
    )
    assert output(python, "-c", program, env=variables).strip() == "(1, 900)"


@pytest.mark.slow
def test_what_make_run_installs_runs_the_pipeline_the_dashboard_and_the_server(environment):
    output(sys.executable, ROOT / "scripts/install.py", "run", environment.parent, env=clean_environment())
    assert not list(environment.parent.glob("lib/*/site-packages/pytest"))
    assert "needs matplotlib" in refusal(environment / "svs", "compare", "unet-small", "dttnet-small")
    variables = clean_environment() | {"PATH": f"{environment}:/usr/bin:/bin"}
    assert "promoted a model" in output(
        "python", ROOT / "tests/infra/check_image.py", "pipeline", env=variables
    )

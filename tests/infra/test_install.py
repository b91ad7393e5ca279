"""Each way of installing svs, into an environment of its own, and the lists that are installed."""

import importlib.metadata
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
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
from tests.infra.test_image import CHECK, clean_environment
from tests.programs import program
from tests.server_process import listening
from tests.serving.live_server import decoded, until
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


@pytest.mark.parametrize(
    ("lock", "names"),
    [
        ("requirements-light.lock", LIGHT),
        ("requirements-run.lock", [*LIGHT, *PROJECT["dependency-groups"]["run"]]),
    ],
)
def test_the_lock_of_a_part_has_its_packages_at_the_versions_of_the_whole(lock, names):
    part, whole = ({pin.split()[0] for pin in script().pins_in(each)} for each in (lock, "requirements.lock"))
    assert part < whole, "Run `make lock`."
    assert {name.replace(".", "-") for name in names} <= {pin.partition("==")[0] for pin in part}


def index_with(name, tag):
    """A package index on disk, with one wheel of the package `codec`."""
    folder = Path(name, "codec").resolve()
    folder.mkdir(parents=True)
    wheel = f"codec-1-{tag}.whl"
    with zipfile.ZipFile(folder / wheel, "w") as packed:
        packed.writestr("codec-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: codec\nVersion: 1\n")
        packed.writestr("codec-1.dist-info/WHEEL", f"Wheel-Version: 1.0\nTag: {tag}\n")
    (folder / "index.html").write_text(f'<!DOCTYPE html><a href="{wheel}">{wheel}</a>')
    return folder.parent.as_uri()


@pytest.mark.parametrize(("section", "order"), [("global", 1), ("install", -1)])
def test_the_platforms_own_wheel_is_taken_from_whichever_index_has_it(section, order, monkeypatch):
    native = f"py3-none-{re.sub('[-.]', '_', sysconfig.get_platform())}"
    first, second = [index_with("pure", "py3-none-any"), index_with("native", native)][::order]
    Path("pip.conf").write_text(f"[{section}]\nindex-url = {first}\nextra-index-url = {second}\n")
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", "pip.conf")
    script().Pip(Path(sys.executable), Path("wheels")).fetch("codec==1")
    assert [wheel.name for wheel in Path("wheels").iterdir()] == [f"codec-1-{native}.whl"]


def test_only_what_an_environment_lacks_is_fetched():
    pins = [script().pin_of(name) for name in ("torch", "ruamel-yaml", "orjson")]
    assert script().not_installed([*pins, "numpy==1.0"], Path(sys.prefix)) == ["numpy==1.0"]


def test_make_passes_over_a_python_that_does_not_work():
    Path("python3").write_text("#!/bin/sh\nexit 127\n")
    Path("python3").chmod(0o755)
    command = [shutil.which("make"), "--dry-run", "-C", ROOT, "light"]
    refused = subprocess.run(command, env={"PATH": str(Path.cwd())}, capture_output=True, text=True)
    assert "svs needs Python 3.11" in refused.stderr
    Path("python3.12").symlink_to(Path(sys.executable).resolve())
    assert "python3.12 -u scripts/install.py" in output(*command, env={"PATH": str(Path.cwd())})


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """The tests that use it add to it, in their order."""
    folder = tmp_path_factory.mktemp("light environment")
    output(
        "make", "-C", ROOT, "light", f"LIGHT={folder}", f"PYTHON={sys.executable}", env=clean_environment()
    )
    yield folder / "bin"
    shutil.rmtree(folder)


def refusal(command, *arguments):
    done = subprocess.run([command, *arguments], env=clean_environment(), capture_output=True, text=True)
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
    installed = importlib.metadata.distributions(path=[str(packages)])
    assert [file for each in installed for file in each.files if not file.locate().exists()] == []
    song = encode("song.mp3", tones(9001, 16_000) / 8, rate=16_000)
    expected = package.load("model").separate(*read_audio(song))["vocals"]

    output(light, "separate", song, "--model", "model", env=variables)
    assert np.allclose(read_audio(Path("separated/song/vocals.wav"))[0], expected, atol=1e-2)
    with listening(["serve", "--model", "model"], [light], variables) as client:
        reply = client.post("/v1/separate?stem=vocals", files={"file": song.read_bytes()})
        assert (reply.status_code, reply.headers["X-Model-Version"]) == (200, model_digest(model))
        assert 'svs_model_version{model="svs"} 0.0' in client.get("/metrics").text
        job = client.post("/v1/jobs?stem=vocals", files={"file": song.read_bytes()}).headers["Location"]
        until(lambda: client.get(job).json()["state"] == "done", 60)
        assert np.allclose(decoded(client.get(f"{job}/stems").content), expected, atol=1e-2)

    output(light, "models", "ensemble", "model", "--flips", "--out", "flipped", env=variables)
    output(light, "models", "ensemble", "model", "flipped", "--out", "both", env=variables)
    with listening(["serve", "--model", "both"], [light], variables) as client:
        reply = client.post("/v1/separate?stem=vocals", files={"file": song.read_bytes()})
        assert reply.headers["X-Model-Version"] == model_digest(load_model(Path("both")))

    assert "svs models export champion" in refusal(light, "separate", song)
    assert "--model" in refusal(light, "serve")
    assert "make install" in refusal(light, "run")
    states = {
        each["part"]: each["state"] for each in json.loads(output(light, "doctor", "--json", env=variables))
    }
    assert (states["Audio"], states["Running"], states["MLflow"]) == ("ok", "unused", "unused")


@pytest.mark.slow
def test_an_install_that_cannot_decode_does_not_say_that_it_is_installed(environment):
    Path("soundfile.py").write_text("raise OSError(\"cannot load library 'libsndfile.so'\")")
    command = [sys.executable, ROOT / "scripts/install.py", "light", environment.parent]
    variables = clean_environment() | {"PYTHONPATH": str(Path.cwd())}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert (done.returncode, "Installed" in done.stdout) == (1, False)
    assert "apt install libsndfile1" in done.stderr


@pytest.mark.slow
def test_a_version_loads_with_its_own_requirements_alone(environment, model):
    save_pyfunc(model, Path("version"))
    listed = re.findall(r"^(.+)==", Path("version/requirements.txt").read_text(), re.MULTILINE)
    assert listed == [*LIGHT, *FOR_PYFUNC]
    python, variables = environment / "python", clean_environment() | {"MLFLOW_DISABLE_TELEMETRY": "true"}
    output(python, "-m", "pip", "uninstall", "--yes", "svs", env=variables)
    output(python, "-m", "pip", "install", "--no-compile", "-r", "version/requirements.txt", env=variables)
    predicts = (
        "import mlflow.pyfunc, numpy; "
        "print(mlflow.pyfunc.load_model('version').predict(numpy.ones((1, 900), 'f4'))['vocals'].shape)"
    )
    assert output(python, "-c", predicts, env=variables).strip() == "(1, 900)"


@pytest.mark.slow
def test_what_make_run_installs_runs_the_pipeline_the_dashboard_and_the_server(environment):
    output(sys.executable, ROOT / "scripts/install.py", "run", environment.parent, env=clean_environment())
    assert not list(environment.parent.glob("lib/*/site-packages/pytest"))
    assert "needs matplotlib" in refusal(environment / "svs", "compare", "unet-small", "dttnet-small")
    variables = clean_environment() | {"PATH": f"{environment}:/usr/bin:/bin"}
    assert "promoted a model" in output("python", CHECK, "pipeline", env=variables)


@pytest.mark.slow
@pytest.mark.parametrize("source", [".", f"git+{ROOT.as_uri()}"], ids=["folder", "git"])
def test_pip_installs_into_an_empty_environment_what_runs_the_whole_pipeline(source):
    """Without the lock, as a user would. From git, pip takes the last commit."""
    program("git")
    folder = Path("environment").resolve()
    variables = clean_environment() | {"PATH": f"{folder / 'bin'}:/usr/bin:/bin"}
    output(sys.executable, "-m", "venv", "--without-pip", folder)
    pip = [sys.executable, "-m", "pip", "--python", folder]
    output(*pip, "install", "--no-compile", source, cwd=ROOT, env=variables)

    (packages,) = folder.glob("lib/*/site-packages")
    committed = output("git", "ls-tree", "-r", "--name-only", "HEAD:src", cwd=ROOT).splitlines()
    assert [name for name in committed if not (packages / name).is_file()] == []
    output("svs", "init", env=variables)
    assert Path("dvc.yaml").read_text() == (ROOT / "dvc.yaml").read_text()
    assert "promoted a model" in output("python", CHECK, "pipeline", env=variables)
    shutil.rmtree(folder)

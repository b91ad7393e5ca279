"""The image, as far as it can be tried without a container engine, and the package once installed."""

import json
import os
import re
import shutil
import sys
from pathlib import Path
from string import Template

import pytest

from tests.infra.manifests import ROOT, TOOLS, output
from tests.listening import listening
from tests.songs import write_source
from tests.tiny import write_params

COMMIT = "0123456789ab"


def test_the_dockerfile_passes_hadolint():
    assert output(TOOLS / "hadolint", "--failure-threshold=style", ROOT / "Dockerfile") == ""


@pytest.mark.parametrize(("image", "pushes"), [("svs", False), ("example.com/team/svs", True)])
def test_make_image_tags_with_the_commit_and_pushes_to_a_registry(image, pushes):
    options = [
        "DOCKER=echo",
        f"IMAGE={image}",
        f"COMMIT={COMMIT}",
        "TARGET=cpu",
        "TORCH_INDEX=file:///wheels",
    ]
    said = output("make", "--silent", "image", *options, cwd=ROOT)
    tag, arguments = f"{image}:{COMMIT}-cpu", f"COMMIT={COMMIT} --build-arg TORCH_INDEX=file:///wheels"
    assert f"build --target cpu --build-arg {arguments} --tag {tag} ." in said
    assert (f"push {tag}" in said) == pushes


def instructions():
    """`(instruction, text)` of the stages up to the CPU target."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", "").partition("FROM runtime AS cuda")[0]
    return re.findall(r"^([A-Z]+) (.*)$", text, re.MULTILINE)


def build_context(folder):
    """What .dockerignore lets through."""
    folder.mkdir()
    for name in re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copyfile(ROOT / name, folder / name)
    return folder


def clean_environment():
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SVS_", "PYTHON", "VIRTUAL"))
    }


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment that the CPU target's own COPY, RUN and ENV lines make, outside the checkout."""
    top = tmp_path_factory.mktemp("image")
    context, build = build_context(top / "context"), top / "build"
    build.mkdir()
    (top / "python").symlink_to(Path(sys.executable).resolve())
    # Compiling every module would take longer than all the rest.
    variables = clean_environment() | {
        "PATH": f"{top}:{os.defpath}",
        "VENV": str(top / "venv"),
        "COMMIT": COMMIT,
        "PIP_COMPILE": "0",
    }
    for instruction, text in instructions():
        if instruction == "COPY" and not text.startswith("--from"):
            output("cp", "-r", f"{context}/{text.split()[0]}", build)
        elif instruction == "RUN" and not text.startswith("useradd"):
            output("sh", "-c", text.replace("/opt/dist", "dist"), cwd=build, env=variables)
        elif instruction == "ENV":
            for name, value in (pair.split("=") for pair in text.split()):
                variables[name] = Template(value).substitute(variables)
    del variables["SVS_WORKSPACE"]  # the working folder's, not /scratch
    shutil.rmtree(context)
    shutil.rmtree(build)
    yield variables
    shutil.rmtree(top)


@pytest.mark.slow
def test_the_installed_wheel_knows_its_commit_and_compiles_the_pipeline(installed):
    assert output("svs", "--version", env=installed).strip().endswith(f"+{COMMIT}")
    output("svs", "pipeline", "compile", "--out", "pipeline.yaml", env=installed)
    assert "comp-train" in Path("pipeline.yaml").read_text()
    (packages,) = Path(installed["VENV"]).glob("lib/*/site-packages")
    assert not [name for name in ("pipeline.py", "components", "pytest") if (packages / name).exists()]


@pytest.fixture
def installed_from_git(tmp_path):
    """The environment of `pip install git+file://…`, which takes the last commit."""
    output(sys.executable, "-m", "venv", "venv")
    tools = tmp_path / "venv" / "bin"
    output(tools / "pip", "install", "--no-compile", "-c", ROOT / "requirements.lock", f"git+{ROOT.as_uri()}")
    yield clean_environment() | {"PATH": f"{tools}:{os.defpath}"}
    shutil.rmtree("venv")


@pytest.mark.slow
@pytest.mark.parametrize("way", ["installed", "installed_from_git"])
def test_an_installed_svs_runs_the_pipeline_the_dashboard_and_the_server(request, way):
    environment = request.getfixturevalue(way)
    output("svs", "init", env=environment)
    assert Path("dvc.yaml").read_text() == (ROOT / "dvc.yaml").read_text()
    write_params("search.trials=0", "train.steps=80", "train.learning_rate=0.02", "evaluate.engine=fast")
    run = json.loads(output("svs", "run", "--data", write_source(Path("stems")), "--json", env=environment))
    assert (run["promoted"], Path(run["report"]).is_file()) == (True, True)

    with listening(["dashboard"], ["svs"], environment) as client:
        assets = re.findall(r'(?:src|href)="(/[^"]+\.(?:js|css)[^"]*)"', client.get("/").text)
        assert {client.get(asset).status_code for asset in assets} == {200}
    with listening(["serve"], ["svs"], environment) as client:
        song = Path("stems/test/test song 0/vocals.wav").read_bytes()
        reply = client.post("/v1/separate?stem=vocals", files={"file": song})
        assert (reply.status_code, reply.headers["X-Model-Version"]) == (200, "1")

"""The image, as far as it can be tried without a container engine."""

import json
import os
import re
import shutil
import sys
from pathlib import Path
from string import Template

import pytest

from tests.infra.manifests import ROOT, TOOLS, output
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
    """What .dockerignore lets through. SVS_TEST_LOCK names a lock file to try in place of the project's."""
    folder.mkdir()
    for name in re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            lock = name == "requirements.lock" and os.environ.get("SVS_TEST_LOCK")
            shutil.copyfile(lock or ROOT / name, folder / name)
    return folder


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment that the CPU target's own COPY, RUN and ENV lines make, outside the checkout."""
    top = tmp_path_factory.mktemp("image")
    context, build = build_context(top / "context"), top / "build"
    build.mkdir()
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SVS_", "PYTHON", "VIRTUAL"))
    }
    (top / "python").symlink_to(Path(sys.executable).resolve())
    # Compiling every module would take longer than all the rest.
    variables = kept | {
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


@pytest.mark.slow
def test_the_installed_wheel_runs_the_pipeline(installed):
    songs = ["train_songs=6", "test_songs=2", "seconds=2"]
    write_params("search.trials=0", "evaluate.engine=fast", *(f"data.synthetic.{each}" for each in songs))
    run = json.loads(output("svs", "run", "--json", env=installed))
    assert run["model_version"] == 1
    assert Path(run["report"]).is_file()

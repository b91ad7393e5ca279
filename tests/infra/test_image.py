"""The image, as far as it can be tried without a container engine, and the package once installed."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from string import Template

import pytest
import torch
from packaging.requirements import Requirement

from svs.training.speedups import should_compile
from tests.infra.manifests import ROOT, output
from tests.tiny import tiny

COMMIT = "0123456789ab"
CHECK = ROOT / "tests/infra/check_image.py"


def test_the_dockerfile_passes_hadolint():
    hadolint = Path(sys.executable).with_name("hadolint")
    assert output(hadolint, "--failure-threshold=style", ROOT / "Dockerfile") == ""


def only_programs(names, script=""):
    """A PATH that holds nothing but these programs, each of which runs the shell script."""
    Path("bin").mkdir()
    for name in names:
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    return str(Path("bin").resolve())


def make(*arguments, engines=("docker",), script='echo "${0##*/} $*"'):
    """Run make with stand-ins for the container engines, which by default print their command line."""
    command = [shutil.which("make"), "--silent", f"COMMIT={COMMIT}", *arguments]
    environment = {"PATH": only_programs(engines, script)}
    (Path("bin") / "echo").symlink_to(shutil.which("echo"))
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("engines", [("docker", "podman", "buildah"), ("podman", "buildah"), ("buildah",)])
def test_make_image_needs_no_argument_with_any_engine(engines):
    assert make("image", engines=engines).stdout.splitlines() == [
        f"{engines[0]} build --target cuda --build-arg COMMIT={COMMIT} --build-arg TORCH_INDEX= "
        f"--tag svs:{COMMIT}-cuda .",
        f"svs:{COMMIT}-cuda",
    ]


def test_an_image_with_extras_has_their_packages_and_a_tag_of_its_own():
    command = make("image", "EXTRAS=openunmix demucs").stdout
    assert f"--build-arg EXTRAS=openunmix demucs --tag svs:{COMMIT}-demucs-openunmix-cuda ." in command
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    del extras["dev"]
    for name, packages in extras.items():
        assert [Requirement(package).name for package in packages] == [name]
    for stage in ("build", "build-light"):
        assert any(text.endswith("$EXTRAS") for kind, text in instructions(stage) if kind == "RUN")


def test_make_image_without_an_engine_says_what_to_install():
    done = make("image", engines=())
    assert done.returncode != 0
    assert "none is installed: docker podman buildah" in done.stderr


@pytest.mark.parametrize(
    ("options", "index"),
    [([], "https://download.pytorch.org/whl/cpu"), (["TORCH_INDEX=file:///wheels"], "file:///wheels")],
)
def test_the_cpu_target_takes_torch_from_an_index_of_cpu_builds(options, index):
    assert f"TORCH_INDEX={index} --tag svs:{COMMIT}-cpu" in make("image", "TARGET=cpu", *options).stdout


@pytest.mark.parametrize(("image", "pushes"), [("svs", False), ("example.com/team/svs", True)])
def test_make_image_pushes_only_to_a_registry(image, pushes):
    assert (f"docker push {image}:{COMMIT}-cuda" in make("image", f"IMAGE={image}").stdout) == pushes


def test_the_serve_target_is_checked_with_a_mounted_model():
    Path("model").mkdir()
    command = make("image-check", "TARGET=serve", f"MODEL={Path('model').resolve()}").stdout.strip()
    assert command.endswith(f"--volume {Path('model').resolve()}:/model:ro svs:{COMMIT}-serve - user model")


def test_a_failed_check_fails_make_and_leaves_no_buildah_container():
    script = 'case $1 in from) echo working;; run) exit 1;; rm) echo "removed $2";; esac'
    done = make("image-check", engines=["buildah"], script=script)
    assert (done.returncode, done.stdout) == (2, "removed working\n")


def test_the_lock_pins_the_cuda_build_of_torch():
    pinned = re.findall(r"^(\S+)==", (ROOT / "requirements.lock").read_text(), re.MULTILINE)
    for name in ("cuda-toolkit", "nvidia-cublas", "nvidia-cudnn", "nvidia-nccl", "triton"):
        assert any(re.fullmatch(rf"{name}(-cu\d+)?", each) for each in pinned), name


def instructions(stage):
    """`(instruction, text)` of one of the Dockerfile's stages, after those of the stages that it extends."""
    stages = {}
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
    for instruction, rest in re.findall(r"^([A-Z]+) (.*)$", text, re.MULTILINE):
        if instruction == "FROM":
            base, _, name = rest.split()
            stages[name] = list(stages.get(base, []))
        else:
            stages[name].append((instruction, rest))
    return stages[stage]


@pytest.mark.skipif(sys.platform != "linux", reason="PyTorch looks for another compiler than in the image")
@pytest.mark.parametrize("target", ["cpu", "cuda"])
def test_a_long_training_is_compiled_with_the_programs_that_the_image_installs(target, monkeypatch):
    commands = "\n".join(text for instruction, text in instructions(target) if instruction == "RUN")
    packages = " ".join(re.findall(r"apt-get install ([^&\n]*)", commands)).split()
    monkeypatch.setenv("PATH", only_programs(name for name in packages if not name.startswith("-")))
    monkeypatch.delenv("CXX", raising=False)
    assert should_compile(tiny("train.steps=1000000").train, torch.device(target), torch.nn.Linear(1, 1))


def test_the_serve_target_has_the_light_set_and_serves_as_a_user():
    commands = "\n".join(text for _, text in instructions("build-light") + instructions("serve"))
    assert re.findall(r"--requirement (\S+)", commands) == ["requirements-light.txt"]
    assert re.findall(r"--from=(\S+)", commands) == ["build-light"] * 2
    last = dict(instructions("serve"))
    assert (last["USER"], json.loads(last["CMD"])[:3]) == ("10001:10001", ["serve", "--model", "/model"])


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
    for instruction, text in instructions("build") + instructions("cpu"):
        if instruction == "COPY" and not text.startswith("--from"):
            output("cp", "-r", f"{context}/{text.split()[0]}", build)
        elif instruction == "RUN" and not text.startswith(("apt-get", "useradd")):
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

"""`make test-gpu` is known to work, as far as a CPU can show."""

import os
import re
import subprocess
import sys
from importlib.metadata import packages_distributions, requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from svs.models.base import Signature
from svs.models.factory import build_without_weights, families
from tests.gpu.cases import GPU_MODELS, settings_of

ROOT = Path(__file__).parents[2]


def with_dependencies(names):
    found = set()
    while names:
        name = canonicalize_name(names.pop())
        if name not in found:
            found.add(name)
            needed = map(Requirement, requires(name) or [])
            names += [each.name for each in needed if not each.marker or each.marker.evaluate({"extra": ""})]
    return found


@pytest.mark.slow
def test_every_check_passes_on_a_cpu_with_only_the_listed_libraries():
    listed = re.findall(r"^[\w.-]+", (ROOT / "tests/gpu/requirements.txt").read_text(), re.MULTILINE)
    allowed = with_dependencies(["torch", *listed]) | {"svs"}
    hidden = [
        module
        for module, packages in packages_distributions().items()
        if allowed.isdisjoint(map(canonicalize_name, packages)) and module not in sys.stdlib_module_names
    ]
    assert {"mlflow", "dvc", "kfp", "optuna"} <= set(hidden)
    program = f"import sys; sys.modules |= dict.fromkeys({hidden}); import pytest; sys.exit(pytest.main())"
    done = subprocess.run(
        [sys.executable, "-c", program, "-q", "--tb=short", "-c", "tests/gpu/pytest.ini", "tests/gpu"],
        cwd=ROOT,
        env=os.environ | {"SVS_TEST_DEVICE": "cpu", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    rows = re.findall(r"^\| ([\w-]+) \| (?:fp32|bf16|fp16) \|[^–\n]*$", done.stdout, re.MULTILINE)
    without_extras = families().keys() - {"htdemucs", "open-unmix"}
    assert sorted(rows) == sorted(3 * list(without_extras))


@pytest.mark.parametrize("family", families())
def test_the_models_for_a_gpu_can_be_built(family):
    model = settings_of(family, "auto", GPU_MODELS).model
    assert (
        build_without_weights(model, Signature(sample_rate=44_100, channels=2, stems=["vocals"])).family
        == family
    )

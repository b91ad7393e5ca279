import shutil
import subprocess
import sys

import pytest

from svs.plugins import modules
from svs.plugins.kind import warn_once
from tests.plugins.packages import EXAMPLE


@pytest.fixture(autouse=True)
def _forget_plugins(tmp_path_factory, monkeypatch):
    """Each test begins as a new process would."""
    monkeypatch.setattr(modules, "_imported", {})
    warn_once.cache_clear()
    with modules.only_modules([]):
        yield
    temporary = str(tmp_path_factory.getbasetemp())
    for name, module in list(sys.modules.items()):
        if str(vars(module or sys).get("__file__")).startswith(temporary):
            del sys.modules[name]


@pytest.fixture(scope="session")
def example_site(tmp_path_factory):
    """A folder that pip has installed examples/plugin into, with no network."""
    folder = tmp_path_factory.mktemp("example")
    source = shutil.copytree(EXAMPLE, folder / "source")  # the build writes beside the source
    options = ["--quiet", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *options, "-t", folder / "site", source], check=True
    )
    return folder / "site"


@pytest.fixture
def example(example_site, monkeypatch):
    """The example is installed, for this process and its children."""
    monkeypatch.syspath_prepend(example_site)
    monkeypatch.setenv("PYTHONPATH", str(example_site), prepend=":")
    return example_site

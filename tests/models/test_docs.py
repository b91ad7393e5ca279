"""CONTRIBUTING.md shows how a model is added."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from svs.models import factory, families
from svs.models.folder import load_model
from tests.commands import svs
from tests.songs import write_source

PAGE = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text(encoding="utf-8")


@pytest.fixture
def families_folder(tmp_path, monkeypatch):
    """An extension of `svs/models/families/`, so that the test writes nothing into the package."""

    def clear_caches():
        factory.families.cache_clear()
        factory.presets.cache_clear()
        sys.modules.pop(f"{families.__name__}.framewise", None)

    folder = tmp_path / "families"
    folder.mkdir()
    monkeypatch.setattr(families, "__path__", [*families.__path__, str(folder)])
    clear_caches()
    yield folder
    clear_caches()


@pytest.mark.slow
def test_a_model_is_added_in_one_file_as_shown(families_folder, tmp_path):
    source, command = re.findall(r"```\w+\n(.*?)```", PAGE.partition("## Adding a model")[2], re.DOTALL)
    (families_folder / "framewise.py").write_text(source)
    write_source(tmp_path / "songs")

    assert "framewise-small" in [row["name"] for row in svs("models", "presets", "--json").json]
    assert svs(*shlex.split(command)[1:], "--json").json["valid_sdr"] > 8
    model = load_model(tmp_path / "model")
    assert (model.family, model.config.width) == ("framewise", 32)

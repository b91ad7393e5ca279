"""The families that come with an extra, in an installation that has it and in one that does not."""

import re
import runpy
import sys
from pathlib import Path

import pytest

from svs.environment import torchaudio_for_openunmix
from svs.training.losses import LOSSES
from svs.training.step_cost import count_chunk
from tests.commands import svs
from tests.models.exchange.makers import demucs_network, write_demucs, write_open_unmix
from tests.models.networks import tiny

ROOT = Path(__file__).parents[3]


def hide_extras(monkeypatch):
    for name in ("demucs", "openunmix"):
        for module in [each for each in sys.modules if each.startswith(f"{name}.")]:
            monkeypatch.delitem(sys.modules, module)
        monkeypatch.setitem(sys.modules, name, None)


def test_without_its_extra_a_family_is_refused_with_what_to_install(monkeypatch):
    files = {"demucs": write_demucs(demucs_network(), "model.th"), "openunmix": write_open_unmix("umx")}
    for extra, file in files.items():
        svs("models", "import", file, "--out", f"with-{extra}")
    hide_extras(monkeypatch)
    for extra, preset in {"demucs": "htdemucs", "openunmix": "open-unmix-small"}.items():
        for command in (
            ["models", "import", files[extra], "--out", "model"],
            ["models", "export", f"with-{extra}", "--out", "model"],
            ["settings", "--preset", preset],
        ):
            assert f"pip install '.[{extra}]'" in " ".join(svs(*command, status=2).err.split())


@pytest.mark.slow
def test_the_presets_are_listed_and_the_manual_is_written_without_the_extras(monkeypatch):
    hide_extras(monkeypatch)
    shown = svs("models", "presets").out
    assert "dttnet" in shown
    assert "The presets of htdemucs come with `pip install '.[demucs]'`" in shown
    page = runpy.run_path(str(ROOT / "scripts/reference.py"))["current"]("model-settings.md")
    assert page == (ROOT / "docs/reference/model-settings.md").read_text()


def test_only_the_whole_installation_has_the_extras():
    def extras_in(lock):
        return re.findall(r"^(demucs|openunmix|torchaudio)==", (ROOT / lock).read_text(), re.MULTILINE)

    assert extras_in("requirements.lock") == ["demucs", "openunmix", "torchaudio"]
    assert extras_in("requirements-run.lock") == extras_in("requirements-light.lock") == []


def test_torchaudio_is_imported_only_if_the_callers_own_code_uses_it(monkeypatch, tmp_path):
    (tmp_path / "torchaudio.py").write_text("load = 'the real one'")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "openunmix.model", raising=False)
    with torchaudio_for_openunmix():
        import torchaudio
    assert "torchaudio" not in sys.modules
    assert torchaudio.load == "the real one"
    del sys.modules["torchaudio"]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "extra"), [("htdemucs", "demucs"), ("open-unmix", "openunmix")])
def test_a_steps_cost_is_counted(family, extra):
    with torchaudio_for_openunmix():
        pytest.importorskip(extra)
    cost = count_chunk(tiny(family), LOSSES["native"], mixed_precision=True, on_gpu=True)
    assert cost.operations["attention" if family == "htdemucs" else "recurrence"] > 0

"""The families that come with an extra, in an installation that has it and in one that does not."""

import io
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import svs as package
from svs.environment import torchaudio_for_openunmix
from svs.serving.served_model import ServedModel
from svs.settings.schema import TrainSettings
from svs.training.step_cost import count_chunk
from svs.training.weighted_loss import WeightedLoss
from tests.commands import svs
from tests.models.exchange.makers import RATE, demucs_network, song, write_demucs, write_open_unmix
from tests.models.networks import tiny
from tests.serving.live_server import running
from tests.songs import TWO_STEMS, write_source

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
    loss = WeightedLoss.of(TrainSettings(loss="native"))
    cost = count_chunk(tiny(family), loss, mixed_precision=True, on_gpu=True)
    assert cost.operations["attention" if family == "htdemucs" else "recurrence"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("family", ["htdemucs", "open-unmix"])
def test_an_imported_model_is_fine_tuned_passes_the_gate_and_is_served(family, workspace):
    if family == "htdemucs":
        network = demucs_network(sources=list(TWO_STEMS), audio_channels=1, t_layers=1, dconv_mode=0)
        checkpoint = write_demucs(network, "model.th")
    else:
        checkpoint = write_open_unmix("umx", TWO_STEMS, n_fft=256, hop=128, channels=1)
    svs("models", "import", checkpoint, "--out", "start")
    songs = write_source(Path("songs"), train=2, valid=6, test=0, seconds=1.0)
    recipe = [
        "--set=fine_tune.learning_rate=0.02",
        "--set=fine_tune.batch_size=2",
        "--set=train.validations=1",
    ]
    trained = svs(
        "train", "--data", songs, "--init", "start", *recipe, "--steps", 30, "--out", "tuned", "--json"
    )
    assert trained.json["valid_sdr"] > trained.json["start_sdr"] + 3

    for folder in ("start", "tuned"):
        svs("models", "register", folder)
    svs("models", "promote", 1, "--force", "--reason", "It is what we use today")
    decision = svs("models", "promote", 2, "--json").json
    assert (decision["promoted"], decision["previous"]) == (True, 1)
    extra = {"htdemucs": "demucs", "open-unmix": "openunmix"}[family]
    requirements = [path.read_text() for path in workspace.root.rglob("requirements.txt")]
    assert [f"{extra}==" in text for text in requirements] == [True, True]

    champion = ServedModel("svs", 2, package.load("champion"))
    champion.warm_up()
    audio = song(3000, channels=1)[0]
    soundfile.write("song.wav", audio, RATE, subtype="FLOAT")
    with running(workspace) as start, Path("song.wav").open("rb") as file:
        reply = start(champion).client.post("/v1/separate?stem=vocals&format=wav", files={"file": file})
    served, _ = soundfile.read(io.BytesIO(reply.content))
    np.testing.assert_allclose(served, package.load("tuned").separate(audio, RATE)["vocals"], atol=1e-4)

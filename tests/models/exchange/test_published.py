"""Models by name, through the real `huggingface_hub` and a hub on loopback."""

import json
import os
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from huggingface_hub import constants, hf_api

import svs as package
from svs.errors import UserError
from svs.models.exchange import published
from svs.models.exchange.catalogue import CATALOGUE, PresetNetwork
from svs.models.exchange.htdemucs import import_htdemucs
from svs.models.exchange.hub import HubFile
from svs.models.exchange.msst import export_msst, import_msst
from svs.models.exchange.msst_config import outline_from_config
from svs.models.exchange.msst_config_writer import config_of
from svs.models.exchange.published import open_published, pin_reference, preset_outline
from svs.models.factory import presets
from svs.models.folder import load_model, model_digest, save_model
from svs.models.msst_model import AS_PUBLISHED
from svs.registry.card import write_card
from svs.registry.lineage import Lineage
from svs.registry.reference import stems_of
from tests.commands import svs
from tests.models.exchange.local_hub import LocalHub
from tests.models.exchange.makers import demucs_network, write_demucs
from tests.models.networks import signature, tiny

README = b"---\nlicense: cc-by-nc-4.0\ntags: [audio]\n---\n# A model\n"
MODEL = "hf://team/voices/v1/model.ckpt"


@pytest.fixture
def hub(monkeypatch, tmp_path):
    with LocalHub() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        # The library reads its environment once, when it is imported.
        monkeypatch.setattr(hf_api.api, "endpoint", server.url)
        for name, value in {
            "ENDPOINT": server.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": server.url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(tmp_path / "hub"),
            "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
            "HF_HUB_OFFLINE": False,
        }.items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.setattr("huggingface_hub.utils._cache_assets.HF_ASSETS_CACHE", tmp_path / "assets")
        yield server
        server.shutdown()


def checkpoint(**changes):
    """A tiny model's weights and YAML, and the digest that it has once imported."""
    weights = Path("local.ckpt")
    config = export_msst(tiny("mdx23c", **AS_PUBLISHED | changes), weights)
    return weights.read_bytes(), config.read_bytes(), model_digest(import_msst(weights, config))


def publish(hub, yaml="v1/model.yaml", **changes):
    weights, config, digest = checkpoint(**changes)
    return hub.commit("team/voices", {"README.md": README, "v1/model.ckpt": weights, yaml: config}), digest


@pytest.mark.parametrize("yaml", ["v1/model.yaml", "v1/config_voices.yml"])
def test_a_model_is_downloaded_once_and_then_needs_no_connection(yaml, hub, monkeypatch):
    commit, digest = publish(hub, yaml)
    model = package.load(MODEL, backend="eager").model
    assert model_digest(model) == digest
    assert f"{MODEL}@{commit}" in model.provenance.origin
    assert model.provenance.published is None
    hub.requests.clear()
    assert model_digest(open_published(f"{MODEL}@{commit}")) == digest
    assert hub.requests == []
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert open_published(MODEL).provenance == model.provenance
    with pytest.raises(UserError, match=r"Cannot download hf://team/other/a\.ckpt \(no connection"):
        open_published("hf://team/other/a.ckpt")


def test_a_pinned_reference_stays_when_the_branch_moves(hub):
    commit, old = publish(hub)
    pinned = pin_reference(MODEL)
    assert pinned == f"{MODEL}@{commit}" == pin_reference(pinned)
    assert pinned == pin_reference("hf://team/voices@main/v1/model.ckpt")
    assert "model.ckpt" not in hub.downloads()
    _, new = publish(hub, width=6)
    assert [model_digest(open_published(reference)) for reference in (pinned, MODEL)] == [old, new]
    assert [pin_reference(other) for other in ("champion", "msst-scnet")] == ["champion", "msst-scnet"]


def test_the_licence_is_shown_before_the_download_and_is_in_the_card(hub, monkeypatch):
    publish(hub)
    shown = []
    monkeypatch.setattr(published.log, "warning", lambda *words: shown.append((words, hub.downloads())))
    result = svs("models", "import", MODEL, "--out", "model", "--json").json
    open_published(MODEL)
    [(words, downloaded)] = shown
    assert "cc-by-nc-4.0" in words
    assert "model.ckpt" not in downloaded
    assert result["licence"] == f"weights of {MODEL}: cc-by-nc-4.0"
    lineage = Lineage(parameters=1, digest="0")
    card = write_card("voices", load_model(Path("model")), lineage, None)
    assert f"| Licence of the weights and data | {result['licence']} |" in card


@pytest.mark.parametrize(
    ("readme", "licence"),
    [
        (b"---\r\nlicense: other\r\nlicense_name: own-terms\r\n---\r\n", "own-terms"),
        (b"---\nlicense: [mit, apache-2.0]\n---\n", "mit, apache-2.0"),
        (b"---\nlicense: [\n---\n", None),
        (b"license: mit, says the text", None),
    ],
)
def test_a_licence_is_read_from_the_readmes_metadata(readme, licence, hub):
    assert HubFile("team/a", "x", hub.commit("team/a", {"README.md": readme})).stated_licence() == licence


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("hf://team/voices", "names no file"),
        ("hf://team/voices/../a.ckpt", "names no file"),
        ("hf://team/nothing/a.ckpt", "no repository team/nothing"),
        ("hf://team/voices/a.ckpt@v9", "no revision v9"),
        ("hf://team/voices/b.ckpt", "no file hf://team/voices/b.ckpt"),
        ("hf://team/voices/a.ckpt", r"several YAML files \(x.yaml, y.yaml\).*--config"),
        ("hf://team/voices/bare/a.ckpt", "no YAML file beside it"),
        ("hf://team/gated/a.ckpt", "gated.*HF_TOKEN"),
    ],
)
def test_a_bad_reference_is_refused_before_any_weights_are_downloaded(reference, message, hub):
    hub.commit("team/voices", dict.fromkeys(["a.ckpt", "x.yaml", "y.yaml", "bare/a.ckpt"], b"1"))
    hub.commit("team/gated", {"a.ckpt": b"1"})
    hub.gated.add("team/gated")
    with pytest.raises(UserError, match=message):
        package.load(reference)
    assert "a.ckpt" not in hub.downloads()


@pytest.mark.parametrize("yaml", ["local.yaml", "hf://team/settings/a.yaml"])
def test_import_takes_a_yaml_from_elsewhere_and_a_licence(yaml, hub):
    weights, config, digest = checkpoint()
    hub.commit("team/voices", {"v1/model.ckpt": weights})
    hub.commit("team/settings", {"a.yaml": config})
    svs("models", "import", MODEL, "--config", yaml, "--licence", "By contract", "--out", "model")
    model = load_model(Path("model"))
    assert (model_digest(model), model.provenance.licence) == (digest, "By contract")


def test_the_stems_of_a_model_on_the_hub_are_known_before_the_songs_are_read(hub, workspace):
    config = export_msst(tiny("mdx23c", signature(stems=["kick", "snare"]), **AS_PUBLISHED), Path("kit.ckpt"))
    hub.commit("team/kit", {"kit.ckpt": Path("kit.ckpt").read_bytes(), "kit.yaml": config.read_bytes()})
    assert stems_of(workspace, f"{CATALOGUE['kim-mel-roformer'].source}@{'0' * 40}", None) == []
    assert not hub.downloads()
    assert stems_of(workspace, "hf://team/kit/kit.ckpt", None) == ["kick", "snare"]


def test_a_bag_of_demucs_on_the_hub_opens(hub):
    file = write_demucs(demucs_network(t_layers=0), "955717e8.safetensors")
    hub.commit("team/HTDemucs", {"htdemucs.yaml": b"models: ['955717e8']", file.name: file.read_bytes()})
    for name in ("htdemucs.yaml", file.name):
        opened = open_published(f"hf://team/HTDemucs/{name}")
        assert model_digest(opened) == model_digest(import_htdemucs(file))


def test_a_model_folder_on_the_hub_opens(hub):
    save_model(model := tiny("scnet"), Path("model"))
    hub.commit("team/ours", {f"best/{path.name}": path.read_bytes() for path in Path("model").iterdir()})
    opened = open_published("hf://team/ours/best/model.json")
    assert model_digest(opened) == model_digest(model)
    assert opened.provenance.licence.endswith("none found")


def test_a_name_in_the_catalogue_brings_its_yaml_and_licence_also_when_pinned(hub):
    weights, config, digest = checkpoint()
    files = {"becruily_deux.ckpt": weights, "config_deux_becruily.yaml": config, "other.yaml": b""}
    commit = hub.commit("becruily/mel-band-roformer-deux", files)
    pinned = pin_reference("becruily-deux")
    assert pinned == f"{CATALOGUE['becruily-deux'].source}@{commit}"
    for reference in ("becruily-deux", pinned):
        model = package.load(reference, backend="eager").model
        assert model_digest(model) == digest
        assert "CC BY-NC 4.0" in model.provenance.licence
        assert (model.provenance.published.sdr, model.provenance.published.stem) == (11.37, "vocals")
    listed = svs("models", "catalogue", "--json").json
    assert {row["name"]: row["published_sdr"] for row in listed}["becruily-deux"] == 11.37
    assert not CATALOGUE.keys() & presets().keys()


def test_a_releases_file_is_checked_and_downloaded_once(hub, monkeypatch):
    model = tiny("mdx23c", signature(), **AS_PUBLISHED)
    export_msst(model, Path("a.ckpt"))
    hub.commit("team/release", {"a.ckpt": (weights := Path("a.ckpt").read_bytes())})
    network = PresetNetwork("mdx23c-small", changes=model.config.model_dump())
    url = f"{hub.url}/team/release/resolve/main"
    entry = replace(CATALOGUE["msst-mdx23c"], source=f"{url}/a.ckpt", network=network, size=len(weights))
    for change, message in (({"size": 7}, "not the 7 that"), ({"source": f"{url}/b.ckpt"}, "HTTP 404")):
        monkeypatch.setitem(CATALOGUE, "msst-mdx23c", replace(entry, **change))
        with pytest.raises(UserError, match=message):
            open_published("msst-mdx23c")
    monkeypatch.setitem(CATALOGUE, "msst-mdx23c", entry)
    hub.requests.clear()
    assert {model_digest(open_published("msst-mdx23c")) for _ in range(2)} == {model_digest(model)}
    assert hub.downloads() == ["a.ckpt"]
    assert list(Path("assets").rglob("a.ckpt"))


@pytest.mark.parametrize("name", [n for n, entry in CATALOGUE.items() if not isinstance(entry.network, str)])
def test_a_preset_in_the_catalogue_is_the_network_of_the_published_yaml(name, real_data):
    entry, listed = CATALOGUE[name], (real_data / "pretrained/full-size").iterdir()
    [facts] = [
        f for path in listed if entry.source.endswith((f := json.loads(path.read_text()))["checkpoint"])
    ]
    ours = preset_outline(entry.network)
    theirs = outline_from_config(ours.family, facts["config"], Path("published.yaml"))
    assert (config_of(ours), ours.signature) == (config_of(theirs), theirs.signature)
    assert entry.size in (None, facts["published_file_bytes"])


@pytest.mark.slow
def test_a_program_sees_the_licence_and_sends_no_telemetry(hub):
    publish(hub)
    environment = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    environment |= {"HOME": str(Path.cwd()), "HF_ENDPOINT": hub.url, "OMP_NUM_THREADS": "1"}
    program = f"import os, svs; svs.load({MODEL!r}, backend='eager'); assert 'DO_NOT_TRACK' not in os.environ"
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Its licence: cc-by-nc-4.0" in done.stderr
    assert all("/team/voices" in path and "torch" not in agent for _, path, agent in hub.requests)

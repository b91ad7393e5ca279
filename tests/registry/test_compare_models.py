"""`svs models compare`. It is here for the registry's fixtures, which have models of known quality."""

import json
import shutil
from pathlib import Path

import pytest

from svs.models.folder import save_model
from svs.registry.gate.decisions import history
from svs.separation.separator import Separator
from tests.commands import svs
from tests.separation.fake_models import small_model
from tests.songs import FOUR_STEMS, song, write_song, write_source
from tests.tiny import write_params


@pytest.fixture(autouse=True)
def _params(workspace):
    write_params("evaluate.engine=fast")


def compare(*arguments, status=0):
    return svs("models", "compare", *arguments, status=status)


def test_versions_and_folders_are_compared_as_evaluate_scores_them(registry, workspace, monkeypatch):
    registry.add_champions("fair")
    best = registry.folder("best").rename("<b>best")
    good = registry.folder("good", origin="imported", data_version=None, trained_on=[])
    for index, singer in enumerate(["Anna", "Anna", "Ben", "Cleo", "Dan"]):
        write_song(Path("songs/test", singer, f"song {index}"), song([7, index]))
    decisions = history(workspace, "svs")
    command = ["champion", best, good, "--data", "songs", "--set", "data.group_by=folder"]

    found = compare(*command, "--json").json
    assert found["summary"].startswith("The best is <b>best. It is")
    assert [song["group"] for song in found["songs"]] == ["anna", "anna", "ben", "cleo", "dan"]
    gains = [d for d in found["differences"] if (d["stem"], d["metric"]) == ("vocals", "SDR")]
    assert [(d["model"], d["baseline"], d["outcome"], d["tracks"], d["groups"]) for d in gains] == [
        ("<b>best", "champion", "better", 5, 4),
        (good.name, "champion", "better", 5, 4),
        (good.name, "<b>best", "worse", 5, 4),
    ]
    assert found["notes"] == [
        f"{good.name}: Not all of its training songs are known, so it may have heard these."
    ]
    assert json.loads(Path("compared-models/models.json").read_text())["differences"] == found["differences"]
    page = Path(found["report"]).read_text()
    assert page.count("<audio") == 1 + 2 * (1 + 3)  # the mixture, and each stem's reference and estimates
    assert "&lt;b&gt;best" in page
    assert "<b>best" not in page
    assert history(workspace, "svs") == decisions
    assert "compare" in [score["source"] for score in svs("models", "list", "--json").json[0]["known_scores"]]

    metrics = "evaluate.extra_metrics=[bleedless, fullness]"
    alone = svs(
        "evaluate", "--model", best, "--data", "songs", "--out", "out", "--set", metrics, "--json"
    ).json
    assert found["models"][1]["scores"] == alone["scores"]

    monkeypatch.delattr(Separator, "separate")  # a rerun separates nothing
    shown = " ".join(compare(*command).out.split())
    scores = alone["scores"]["vocals"]
    interval = f"{gains[0]['mean']:+.2f} {gains[0]['low']:+.2f} to {gains[0]['high']:+.2f}"
    assert (
        f"<b>best {scores['SDR']:.2f} {interval} {scores['bleedless']:.2f} {scores['fullness']:.2f}" in shown
    )
    assert "5 test tracks in 4 groups" in shown


def test_songs_that_a_model_has_seen_get_a_warning_and_the_gates_are_left_out(registry):
    models = [
        registry.folder("best"),
        registry.folder("fair", trained_on=["another song"], data_version=None),
    ]
    options = ["--set", "evaluate.examples=0", "--json"]
    done = compare(*models, "--data", registry.corpus.version, "--split", "train", *options)
    assert f"Warning: {models[0].name}: The model was trained on 2 of these 2 tracks" in done.err
    assert [len(model["trained_on"]) for model in done.json["models"]] == [2, 0]

    notes = compare(*models, "--data", registry.corpus.version, "--split", "valid", *options).json["notes"]
    assert "The gate judges on these tracks too" in notes[0]
    assert "validated on 6 of these tracks" in notes[1]

    source = write_source(Path("more"), train=1, valid=4, test=0, seed=4)
    found = compare(*models, "--data", source, "--set", "data.gate_groups=3", *options).json
    assert len(found["songs"]) == 1
    assert "The 3 validation tracks that are kept for the gate are left out." in found["notes"]
    assert {difference["low"] for difference in found["differences"]} == {None}


def test_models_of_other_stems_and_rates_are_compared_where_they_can_be():
    write_source(Path("songs"), train=0, valid=0, test=2, stems=FOUR_STEMS, rate=16_000, seconds=1)
    save_model(small_model(), Path("a/model"))
    save_model(small_model(stems=FOUR_STEMS, rate=16_000, channels=2, complete=True), Path("b/model"))
    save_model(small_model(stems=["drums"], rate=16_000), Path("drums"))
    save_model(small_model(stems=["harp"]), Path("harp"))
    shutil.copytree("drums", "copy")

    done = compare("a/model", "b/model", "drums", "--data", "songs", "--json")
    pairs = {(d["stem"], d["model"], d["baseline"]) for d in done.json["differences"]}
    assert pairs == {
        ("vocals", "b/model", "a/model"),
        ("accompaniment", "b/model", "a/model"),
        ("drums", "drums", "b/model"),
    }
    assert done.err.count("hears nothing above 4 kHz") == 1
    assert "It is the same model as drums" in compare("drums", "copy", "--data", "songs").err
    assert (
        "no other model gives any of its stems"
        in compare("a/model", "drums", "--data", "songs", status=2).err
    )
    assert "harp cannot be compared" in compare("a/model", "harp", "--data", "songs", status=2).err


def test_a_bad_request_is_refused_before_the_data_is_read():
    save_model(small_model(), Path("a"))
    for arguments, message in {
        ("a",): "Name from 2 to 12 models",
        ("a", "a"): "a is named twice",
        ("a", "./b"): "b is not a model folder",
        ("a", "./a", "--out", "a"): "already holds other files",
        ("a", "./a", "--set", "evaluate.extra_metrics=[fulness]"): "Did you mean 'fullness'",
    }.items():
        assert message in compare(*arguments, "--data", "absent", status=2).err
    assert not Path("compared-models").exists()

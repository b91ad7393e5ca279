import copy
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import svs as package
from svs.errors import UserError
from svs.evaluation.results import REPORT, Evaluation, write_evaluation
from svs.models.folder import model_digest
from svs.models.provenance import SearchResult
from svs.registry.artifacts import BrokenArtifactError
from svs.registry.listing import list_versions, model_names
from svs.registry.versions import open_version_model, read_version_document
from svs.settings import Settings
from svs.steps.register import register
from svs.tracking.mlflow_runs import client
from tests.songs import RATE

# As a user without svs: the stored copy of the package must be the one that runs.
PYFUNC = """
import json, sys, mlflow, numpy as np
mlflow.set_tracking_uri(sys.argv[1])
model = mlflow.pyfunc.load_model("models:/svs/1")
audio = np.load("audio.npy")
shapes = [model.predict(part)["vocals"].shape for part in (audio[0, :1], audio[0, :777], audio)]
np.save("vocals.npy", model.predict(audio, params={"sample_rate": 11025})["vocals"])
print(json.dumps([shapes, sys.modules["svs"].__file__]))
"""


def evaluation_of(model, folder, sdr=7.25, synthetic=False):
    scores = {"vocals": {"SDR": sdr, "SIR": None}}
    facts = {"data_version": "d1", "split": "test", "engine": "museval", "tracks": 3, "per_track": []}
    floor = {"vocals": {"SDR": 3.0}}
    evaluation = Evaluation(
        **facts, synthetic=synthetic, model_digest=model_digest(model), scores=scores, floor=floor, ceiling={}
    )
    write_evaluation(Path(folder), evaluation)
    Path(folder, REPORT).write_text(f"<p>{sdr}</p>")
    return Path(folder)


def test_a_version_carries_its_lineage_scores_report_and_card(registry, workspace, models):
    search = SearchResult(study="blocks", best_trial=4, best_params={}, best_value=1.0, trials=[])
    folder = registry.folder(
        "good", search=search, code_version="0.1+abc", licence="CC BY 4.0", settings={"train": {"steps": 12}}
    )
    registered = register(workspace, Settings(), folder, evaluation_of(models["good"], "scores"))

    assert (registered.name, registered.version) == ("svs", 1)
    [version] = list_versions(workspace, "svs")
    lineage = version.lineage
    assert (lineage.data_version, lineage.study, lineage.trial) == (registry.corpus.version, "blocks", 4)
    assert (lineage.code_version, lineage.label) == ("0.1+abc", "unet tdf 3")
    assert version.scores.stems == {"vocals": {"SDR": 7.25, "SIR": None}}
    run = client(workspace).get_run(version.run_id).data
    assert (run.params, run.metrics) == ({"train.steps": "12"}, {"d1_test_vocals_SDR": 7.25})
    assert read_version_document(workspace, "svs", 1, REPORT) == "<p>7.25</p>"
    card = read_version_document(workspace, "svs", 1)
    for fact in ("CC BY 4.0", "| vocals | 7.25 | – | 3.00 |", "| train.steps | 12 |", "nothing above 4 kHz"):
        assert fact in card


@pytest.mark.slow
def test_mlflow_runs_a_version_on_audio_of_any_length(registry, workspace):
    registry.add("good")
    audio = np.random.default_rng(0).normal(0, 0.1, (2, 3 * RATE + 1)).astype(np.float32)
    np.save("audio.npy", audio)
    done = subprocess.run(
        [sys.executable, "-c", PYFUNC, workspace.tracking_uri], capture_output=True, text=True
    )

    assert done.returncode == 0, done.stderr
    shapes, code = json.loads(done.stdout)
    assert shapes == [[1], [777], [2, 3 * RATE + 1]]
    assert code != package.__file__
    np.testing.assert_allclose(
        np.load("vocals.npy"), package.load(1).separate(audio, 11025)["vocals"], atol=1e-6
    )
    assert not [file for file in registry.artifact(1).rglob("*") if file.suffix in (".pkl", ".pt", ".pth")]


def test_the_same_model_registers_once_and_takes_the_latest_evaluation(registry, workspace, models):
    assert [registry.add("good"), registry.add("fair"), registry.add("good", steps=5)] == [1, 2, 1]
    for sdr in (7.25, 8.5):
        register(workspace, Settings(), registry.folder("good"), evaluation_of(models["good"], "scores", sdr))
    registry.add("good")

    assert [v.scores and v.scores.stems["vocals"]["SDR"] for v in list_versions(workspace, "svs")] == [
        None,
        8.5,
    ]
    assert "8.50" in read_version_document(workspace, "svs", 1)


def test_concurrent_registrations_create_one_version(registry, workspace):
    folder = registry.folder("good")
    with ThreadPoolExecutor(3) as pool:
        versions = set(pool.map(lambda _: register(workspace, Settings(), folder).version, range(3)))
    assert versions == {1}


def test_registering_again_restores_damaged_files(registry, workspace, models):
    registry.add("good")
    registry.damage(1)
    with pytest.raises(BrokenArtifactError, match="does not match its checksum"):
        open_version_model(workspace, "svs", 1)
    assert registry.add("good") == 1
    assert model_digest(open_version_model(workspace, "svs", 1)) == model_digest(models["good"])


def test_synthetic_models_are_registered_separately_and_labelled(registry, workspace, models):
    folder = registry.folder("good", synthetic=True, valid_sdr=9.0)
    evaluated = evaluation_of(models["good"], "scores", synthetic=True)
    assert register(workspace, Settings(), folder, evaluated).name == "svs-synthetic"
    assert register(workspace, Settings(name="mine"), folder).name == "mine"
    card = read_version_document(workspace, "svs-synthetic", 1)
    assert "9.00 dB, on synthetic songs" in card
    assert "On 3 synthetic test tracks" in card


def test_markup_in_a_model_card_is_escaped(registry, workspace):
    from markdown_it import MarkdownIt
    from markdown_it.common.utils import escapeHtml

    licence = "<img src=x onerror=alert(1)> | [a](b) _c_ *d* &amp;"
    registry.add("good", licence=licence)
    html = MarkdownIt().enable("table").render(read_version_document(workspace, "svs", 1))
    assert f"<td>{escapeHtml(licence)}</td>" in html


def test_bad_input_registers_nothing(registry, workspace, models):
    diverged = copy.deepcopy(models["good"])
    next(diverged.parameters()).data.view(-1)[0] = float("nan")
    with pytest.raises(UserError, match="weights that are not numbers"):
        registry.add(diverged)
    with pytest.raises(UserError, match="is not an evaluation of"):
        register(workspace, Settings(), registry.folder("good"), evaluation_of(models["fair"], "scores"))
    assert model_names(workspace) == []

"""What `svs models list` knows of a version's scores, and how MLflow shows them."""

from pathlib import Path

import pytest

from svs.models.provenance import PublishedScore
from svs.registry.versions import get_version
from svs.tracking.mlflow_runs import DataSet, MlflowRun, client, keys_of_pipeline_run
from tests.commands import svs
from tests.songs import write_source
from tests.tiny import write_params

IMPORTED = {"origin": "imported from [red]x.ckpt", "data_version": None, "trained_on": []}


@pytest.fixture(autouse=True)
def _params(workspace):
    write_params("evaluate.engine=fast", "evaluate.examples=0")


def evaluate(model, data):
    return svs("evaluate", "--model", model, "--data", data, "--out", "scores", "--json").json


def test_an_imported_model_lists_each_score_with_its_source(registry):
    published = PublishedScore(stem="vocals", sdr=10.98, conditions="MVSep Multisong")
    folder = registry.folder("good", published=published, **IMPORTED)
    data = registry.corpus.version
    measured = evaluate(folder, data)["scores"]["vocals"]["SDR"]  # before it is registered
    svs("models", "register", folder, "--evaluation", "scores")
    registry.add("fair", **IMPORTED)
    first, _ = registry.promote(1, data).figures.validation_sdr("vocals")

    unscored, listed = svs("models", "list", "--json").json
    assert unscored["known_scores"] == []
    assert [(s["source"], s["sdr"], s["data_version"], s["tracks"]) for s in listed["known_scores"]] == [
        ("published", 10.98, None, None),
        ("evaluate", measured, data, 1),
        ("gate", first, data, 6),
    ]
    shown = " ".join(svs("models", "list").out.split())
    assert "Version 1: imported from [red]x.ckpt" in shown
    assert "1 vocals 10.98 published MVSep Multisong" in shown
    assert f"1 vocals {measured:.2f} svs evaluate 1 test of {data[:8]}" in shown

    second = registry.promote(2, data).figures.validation_sdr("vocals")
    latest = [version["known_scores"][-1]["sdr"] for version in svs("models", "list", "--json").json]
    assert latest == list(second)


def test_a_score_has_one_name_in_the_runs_of_the_training_and_the_version(registry, workspace):
    data = DataSet(registry.corpus.version, synthetic=False)
    training = MlflowRun.open(workspace, "train unet", "a" * 16, data=data)
    folder = registry.folder("good", run_id=training.id)
    other = evaluate(folder, write_source(Path("other"), train=0, valid=0, test=1, seed=5))
    own = evaluate(folder, data.version)
    svs("models", "register", folder, "--evaluation", "scores")

    mlflow = client(workspace)
    trained = mlflow.get_run(training.id)
    registered = mlflow.get_run(get_version(workspace, "svs", 1).run_id)
    assert registered.data.metrics["test_vocals_SDR"] == own["scores"]["vocals"]["SDR"]
    assert registered.data.metrics.items() < trained.data.metrics.items()
    others_name = f"{other['data_version'][:8]}_test_vocals_SDR"
    assert trained.data.metrics[others_name] == other["scores"]["vocals"]["SDR"]
    assert trained.info.run_name == f"train unet, data {data.version[:8]}, #aaaaaa"
    assert registered.info.run_name == f"register unet tdf 3, data {data.version[:8]}, svs version 1"
    digests = {used.dataset.digest for used in trained.inputs.dataset_inputs}
    assert digests == {data.version[:8], other["data_version"][:8]}


def test_a_runs_trainings_are_found_under_the_names_of_every_release(workspace, monkeypatch):
    monkeypatch.setenv("SVS_RUN_ID", "run")
    for key, name in {"new": None, "old": "train", "study": "training-set-2"}.items():
        with MlflowRun.open(workspace, "train unet", key).active() as run:
            if name:
                run.rename(name)
    assert keys_of_pipeline_run(workspace, "run") == {"new", "old"}

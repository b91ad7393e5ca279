"""The workspace that the release of format 1 wrote, from generated tones. It must always open whole."""

import json
import lzma
import shutil
import sys
from pathlib import Path
from unittest import mock

import pytest
import yaml
from kfp import dsl

from svs.data.versions.index import open_version
from svs.launch.runs import list_runs
from svs.models.folder import load_model, model_digest
from svs.registry.reference import open_model
from svs.runs.outcome import describe_run
from svs.workspace import Workspace
from tests.commands import svs
from tests.compatibility.write_workspace import UNFINISHED, separated, unpack
from tests.songs import song, write_source


@pytest.fixture
def expected():
    return unpack("format-1.tar.xz")


def test_the_corpus_checks_out_with_its_audio(workspace, expected):
    version = expected["run"]["data_version"]
    shutil.rmtree(workspace.root / "data" / "versions" / version / "corpus")
    corpus = open_version(workspace, version)
    [listed] = svs("data", "list", "--json").json
    assert (listed["version"], listed["tracks"]) == (version, {"train": 2, "valid": 6, "test": 1})
    original = song([0, 2, 0], seconds=0.25)["vocals"]
    assert corpus.stem(corpus.songs("test")[0], "vocals") == pytest.approx(original, abs=1e-4)


def test_the_models_and_their_history_open(expected):
    assert separated() == pytest.approx(expected["vocals"], abs=1e-4)
    assert load_model(Path("model")).provenance.steps == 5
    assert "first" in svs("models", "card", 1).out
    assert "to have a history" in svs("models", "history", "--json").out
    assert not svs("models", "promote", 2, "--json", status=3).json["promoted"]


def test_released_decisions_keep_their_figures(expected):
    first = svs("models", "history", "--json").json[0]["figures"]
    assert (first["test"], first["p_value"], first["thresholds"]["time_budget"]) == ("sign-flip", 1 / 64, 5)
    assert (len(first["tracks"]), first["gain_low_db"]) == (6, None)
    assert svs("models", "promote", 2, "--json", status=3).json["figures"]["challenge"] == 2


def test_released_decisions_get_a_plain_first_sentence_and_keep_their_reasons(expected):
    decisions = svs("models", "history", "--json").json
    assert [each["summary"]["kind"] for each in decisions] == ["promoted", "forced", "rolled back"]
    assert decisions[1]["reason"].startswith("Forced: to have a history. The gate would have refused it.")
    printed = svs("models", "history").out
    assert "Version 2 was forced into use although it does worse than version 1" in printed
    assert all(each["reason"] in printed for each in decisions)
    [run] = list_runs(Workspace.current())
    assert describe_run(run).startswith("Version 1 passed its test, and is now in use")


def test_a_released_source_keeps_its_version(expected):
    source = write_source(Path("stems again"), train=2, valid=6, test=1, seconds=0.25)
    assert svs("data", "prepare", source, "--json").json["version"] == expected["run"]["data_version"]


def test_a_released_version_loads_through_pyfunc(workspace, expected):
    import mlflow.pyfunc

    # The archive has no copy of the code, so this is what a program that has imported svs gets.
    audio, results = sum(song(99, seconds=0.01).values()), []
    for folder in workspace.root.glob("artifacts/*/artifacts/model"):
        (folder / "code").mkdir()
        with mock.patch.object(sys, "path", list(sys.path)):
            results.append(mlflow.pyfunc.load_model(str(folder)).predict(audio)["vocals"][0].tolist())
    assert pytest.approx(expected["vocals"], abs=5e-3) in results


@pytest.mark.slow
def test_the_components_of_a_released_pipeline_run_on_this_code(workspace, expected):
    document = lzma.decompress(Path(__file__).with_name("format-1.pipeline.yaml.xz").read_bytes())
    executors = next(yaml.safe_load_all(document))["deploymentSpec"]["executors"]
    old = {}
    for executor in executors.values():
        exec(executor["container"]["command"][-1], old)

    def artifact(name, kind=dsl.Artifact):
        return kind(uri=str(Path(name).resolve()))

    settings = json.dumps(svs("runs", "list", "--json").json[0]["settings"] | {"data": {"source": "4464"}})
    assert old["prepare"](settings, "", artifact("data"), "version", "planned")
    given = Path("planned").read_text(), Path("version").read_text()
    study, model, scores, version = map(artifact, ["study", "trained", "scores", "registered"])
    metrics = artifact("metrics", dsl.Metrics)
    old["search"](*given, 0, study, metrics)
    old["train"](*given, study, model, metrics)
    old["evaluate"](*given, model, scores, artifact("report"), metrics)
    old["register"](*given, model, scores, version)
    old["promote"](*given, version, decision := artifact("decision"))
    # The released training had finished, so this code trains again. Only other weights make a new version.
    trained = model_digest(load_model(Path("trained")))
    is_new = trained != model_digest(open_model(workspace, "1", "svs"))
    number = 3 if is_new else 1
    assert version.metadata == {"name": "svs", "version": number}
    assert model_digest(open_model(workspace, str(number), "svs")) == trained
    assert len(svs("models", "list", "--json").json) == 2 + is_new
    assert decision.metadata["promoted"] is False  # it is the champion, or its equal
    assert metrics.metadata["vocals SDR"] == pytest.approx(expected["run"]["scores"]["vocals"]["SDR"], abs=1)
    with pytest.raises(SystemExit, match="this pod has no SVS_DATABASE_URL"):
        old["finish"]()


def test_the_study_and_the_checkpoint_resume(expected):
    assert svs("search", "--json").json["best_params"] == expected["run"]["best_params"]
    assert "resumes from step 3" in svs(*UNFINISHED).err


@pytest.mark.slow
def test_the_study_can_be_extended(expected):
    stored = svs("search", "--json").json["trials"]
    extended = svs("search", "--trials", len(stored) + 1, "--json").json["trials"]
    assert extended[:-1] == stored


def test_the_run_and_the_schedule_are_listed(expected):
    [run] = svs("runs", "list", "--json").json
    assert (run["id"], run["state"]) == (expected["run"]["run_id"], "succeeded")
    assert run["steps"]["evaluate"]["result"]["scores"] == expected["run"]["scores"]
    [schedule] = svs("schedule", "list", "--json").json
    assert (schedule["name"], schedule["cron"], schedule["timezone"]) == (
        "weekly",
        "0 3 * * 1",
        "Europe/Paris",
    )

"""The workspace that the release f68b645 wrote, from generated tones. It must always open whole.

It has corpus formats 2 and 3, an int8 model in folder format 2, a timed study and the migrated database.
"""

import json
import shutil
from pathlib import Path

import pytest
import yaml
from kfp import dsl

from svs.data.versions.index import open_version
from svs.models.folder import load_model
from svs.search import worker
from svs.search.study import Study
from svs.steps.configure import configure
from tests.commands import svs
from tests.compatibility.write_workspace import TIMED, UNFINISHED, separated, unpack
from tests.songs import song


@pytest.fixture
def expected():
    return unpack("f68b645.tar.xz")


def checked_out(workspace, version):
    shutil.rmtree(workspace.root / "data" / "versions" / version / "corpus")
    return open_version(workspace, version)


def test_a_corpus_keeps_its_groups(workspace, expected):
    corpus = checked_out(workspace, expected["grouped_version"])
    assert corpus.manifest.format == 2
    assert {each.group for each in corpus.songs("valid")} == {"valid"}
    original = song([0, 2, 0], seconds=0.25)["vocals"]
    assert corpus.stem(corpus.songs("test")[0], "vocals") == pytest.approx(original, abs=1e-4)


def test_a_corpus_keeps_its_teachers_stems_and_trains(workspace, expected):
    corpus = checked_out(workspace, expected["taught_version"])
    assert corpus.manifest.format == 3
    assert sum(each.by_teacher for each in corpus.songs("train")) == 2
    svs("train", "--data", corpus.version, "--steps", 2, "--out", "student")
    assert load_model(Path("student")).provenance.teacher_digest == corpus.manifest.teacher.digest


def test_the_models_and_their_history_open(expected):
    assert separated() == pytest.approx(expected["vocals"], abs=1e-4)
    assert load_model(Path("int8")).int8_ranges
    assert "to have a history" in svs("models", "history", "--json").out
    svs("models", "promote", 2, "--force", "--reason", "again")
    assert separated() == pytest.approx(expected["int8_vocals"], abs=2e-3)


def test_the_stopped_training_goes_on_to_the_result_of_one_that_never_stopped(expected):
    resumed = svs(*UNFINISHED, "--json")
    assert "resumes from step 3" in resumed.err
    assert resumed.json["valid_sdr"] == pytest.approx(expected["resumed_sdr"], abs=0.05)


def test_the_fixed_study_opens(expected):
    assert svs("search", "--json").json["best_params"] == expected["run"]["best_params"]


@pytest.mark.usefixtures("scripted_trainer")
def test_the_unfinished_timed_study_goes_on_and_keeps_its_scores(workspace, expected):
    version = expected["run"]["data_version"]
    study = Study.open(workspace, configure(assignments=TIMED, searching=True).settings.study, version)
    assert not study.is_concluded()
    worker.run_trials(study, open_version(workspace, version))
    assert [trial.state for trial in study.result(synthetic=False).trials].count("complete") == 1
    curves = [trial.user_attrs["curve"] for trial in study.optuna.trials]
    assert sum(map(len, curves)) > sum(map(len, expected["curves"])) == 2
    assert [now[: len(then)] for then, now in zip(expected["curves"], curves, strict=False)] == expected[
        "curves"
    ]


def test_the_run_and_the_schedule_are_listed(expected):
    [run] = svs("runs", "list", "--json").json
    assert (run["id"], run["state"]) == (expected["run"]["run_id"], "succeeded")
    assert run["steps"]["evaluate"]["result"]["scores"] == expected["run"]["scores"]
    [schedule] = svs("schedule", "list", "--json").json
    assert (schedule["cron"], schedule["timezone"]) == ("0 3 * * 1", "Europe/Paris")


@pytest.mark.slow
def test_the_components_of_its_compiled_pipeline_run_on_this_code(expected):
    document = next(yaml.safe_load_all(Path("pipeline.yaml").read_text()))
    old = {}
    for executor in document["deploymentSpec"]["executors"].values():
        exec(executor["container"]["command"][-1], old)

    def artifact(name, kind=dsl.Artifact):
        return kind(uri=str(Path(name).resolve()))

    settings = document["root"]["inputDefinitions"]["parameters"]["settings"]["defaultValue"]
    assert old["prepare"](settings, "", artifact("data"), "version", "planned")
    given = Path("planned").read_text(), Path("version").read_text()
    study, model, scores, version = map(artifact, ["study", "trained", "scores", "registered"])
    metrics, decision = artifact("metrics", dsl.Metrics), artifact("decision")
    old["search"](*given, 0, study, metrics)
    old["train"](*given, study, model, metrics)
    old["evaluate"](*given, model, scores, artifact("report"), metrics)
    old["register"](*given, model, scores, version)
    old["promote"](*given, version, decision)
    assert metrics.metadata["vocals SDR"] == pytest.approx(expected["run"]["scores"]["vocals"]["SDR"], abs=1)
    assert json.loads(Path("decision").read_text())["reason"] == decision.metadata["reason"]

from pathlib import Path

import optuna
import psutil
import pytest
from optuna.trial import TrialState

from svs import progress
from svs.compat.studies import reopen_lost_trials
from svs.errors import UserError
from svs.models.factory import apply_params
from svs.search.queue import claim_rung
from svs.search.space import SearchSpace
from svs.search.study import MAX_ATTEMPTS, Study
from svs.search.worker import policy_of, run_trials, study_run
from svs.steps.configure import configure
from svs.steps.search import search
from svs.tracking.mlflow_runs import client
from svs.training.loop import Trainer
from tests.commands import svs
from tests.leases import losing_lease_after
from tests.tiny import tiny, write_params


def run_study(workspace, corpus, *assignments):
    """Run a study with one in-process worker, and return it."""
    study = Study.open(workspace, tiny(*assignments).study, corpus.version)
    run_trials(study, corpus)
    return study


def test_the_best_of_distinct_trials_wins_and_each_is_an_mlflow_child_run(workspace, corpus):
    study = run_study(workspace, corpus)
    result = study.result(synthetic=False)
    assert result.trials[0].params == {"model.block": "tfc-tdf", "model.depth": 3}
    assert len({str(trial.params) for trial in result.trials}) == 3
    assert result.best_value == max(t.valid_sdr for t in result.trials if t.state == "complete")
    assert result.best_params == result.trials[result.best_trial].params

    mlflow, parent = client(workspace), study_run(study).id
    experiment = mlflow.get_run(parent).info.experiment_id
    children = mlflow.search_runs([experiment], f"tags.`mlflow.parentRunId` = '{parent}'")
    logged = {run.info.run_name.partition(",")[0]: run.data.params["model.block"] for run in children}
    assert logged == {f"trial {trial.number}": trial.params["model.block"] for trial in result.trials}
    runs = [mlflow.get_run(parent), *children]
    assert runs[0].info.run_name.startswith(f"search, data {corpus.version[:8]}, #")
    assert {used.dataset.digest for run in runs for used in run.inputs.dataset_inputs} == {corpus.version[:8]}

    assert run_study(workspace, corpus, "search.trials=4").finished()[:3] == result.trials


@pytest.mark.usefixtures("scripted_trainer")
def test_invalid_combinations_do_not_count_as_trials(workspace, corpus):
    space = "search.space={model: {depth: [3, 4, 5, 21]}}"  # 4 is even, and 21 runs out of bins
    trials = run_study(workspace, corpus, space, "search.trials=9").finished()
    assert [(t.params["model.depth"], t.state) for t in trials] == [(3, "complete"), (5, "complete")]


def test_a_diverging_trial_fails_alone_and_a_slow_learner_is_pruned(workspace, corpus):
    space = "search.space={train: {learning_rate: [0.02, 1e30, 1e-9]}}"
    settings = [space, "train.learning_rate=0.02", "search.steps=42"]
    trials = {t.params["train.learning_rate"]: t for t in run_study(workspace, corpus, *settings).finished()}
    assert {rate: t.state for rate, t in trials.items()} == {0.02: "complete", 1e30: "failed", 1e-9: "pruned"}
    assert "diverged" in trials[1e30].reason
    assert "After 28 steps" in trials[1e-9].reason


@pytest.mark.usefixtures("scripted_trainer")
def test_with_two_objectives_a_trial_behind_one_that_is_no_slower_is_pruned(workspace, corpus):
    space = ["search.space={train: {learning_rate: [0.02, 1e-9]}}", "train.learning_rate=0.02"]
    study = run_study(workspace, corpus, *space, "search.objectives=sdr-and-time", "search.steps=6")
    assert [trial.state for trial in study.finished()] == ["complete", "pruned"]
    assert "behind the median of the faster trials" in study.finished()[1].reason


def test_a_trial_that_was_cut_off_is_work_left_although_the_space_is_used_up(workspace, corpus):
    settings = tiny("search.space={model: {depth: [3]}}")
    study = Study.open(workspace, settings.study, corpus.version)
    policy = policy_of(study, corpus)
    with claim_rung(study, policy) as rung:
        assert policy.has_trials_left()
        study.optuna.tell(rung.trial, 1.0)
    assert not policy.has_trials_left()


@pytest.mark.usefixtures("scripted_trainer")
def test_the_trials_that_an_earlier_release_had_failed_or_queued_are_run_once(workspace, corpus):
    study = Study.open(workspace, tiny().study, corpus.version)
    points = [{"model.block": block, "model.depth": 3} for block in ("tdf", "tdc")]
    for point in points:  # both workers died, and only the first trial was queued again
        study.optuna.enqueue_trial(point, {"point": point, "params": point})
        study.optuna.tell(study.optuna.ask(), state=TrialState.FAIL)
    study.optuna.enqueue_trial(
        points[0], {"point": points[0], "params": points[0], "retry_of": 0, "attempt": 2}
    )
    run_trials(reopen_lost_trials(reopen_lost_trials(study)), corpus)
    assert [trial.number for trial in study.finished() if trial.valid_sdr] == [2, 3, 4]
    assert [trial.params for trial in study.finished()[:2]] == points


def test_a_search_with_no_complete_trial_gives_the_cause(workspace, corpus):
    study = run_study(workspace, corpus, "train.learning_rate=1e30", "search.trials=1")
    with pytest.raises(UserError, match=r"No trial .* completed.*diverged"):
        study.result(synthetic=False)


def test_an_orphaned_trial_is_retried_up_to_max_attempts(workspace, corpus):
    study, claimed = Study.open(workspace, tiny().study, corpus.version), []
    for _ in range(MAX_ATTEMPTS + 1):
        with claim_rung(study, policy_of(study, corpus)) as rung:
            claimed.append(rung.trial.params)
    assert claimed[:-1] == [claimed[0]] * MAX_ATTEMPTS
    assert claimed[-1] != claimed[0]
    assert [(t.state, "worker died" in t.reason) for t in study.finished()] == [("failed", True)]


@pytest.mark.usefixtures("scripted_trainer")
def test_a_worker_that_lost_its_trial_reports_no_result(workspace, corpus, monkeypatch):
    monkeypatch.setattr(Trainer, "fit", losing_lease_after(Trainer.fit, workspace, "trial"))
    trials = run_study(workspace, corpus, "search.trials=1").optuna.trials
    assert [trial.state for trial in trials] == [TrialState.COMPLETE]
    assert trials[0].user_attrs["deaths"] == 1


def test_a_named_study_rejects_incompatible_settings(workspace, corpus):
    Study.open(workspace, tiny("search.study=mine").study, corpus.version)
    Study.open(
        workspace, tiny("search.study=mine", "search.trials=9", "train.steps=99").study, corpus.version
    )
    with pytest.raises(UserError, match="other data or settings"):
        Study.open(workspace, tiny("search.study=mine", "search.steps=5").study, corpus.version)


@pytest.mark.usefixtures("scripted_trainer")
def test_each_family_has_its_own_space_and_time_can_be_an_objective(workspace, corpus):
    presets = (
        "search.presets={unet-small: {model: {block: [tdc, tfc]}}, dgru-small: {model: {depth: [1, 2]}}}"
    )
    settings = [presets, "search.objectives=sdr-and-time", "search.steps=2", "search.valid_tracks=1"]
    result = run_study(workspace, corpus, *settings).result(synthetic=False)
    own = {"unet-small": "model.block", "dgru-small": "model.depth"}
    assert [trial.params["preset"] for trial in result.trials[:2]] == list(own)
    assert all(list(t.params) == ["preset", own[t.params["preset"]]] for t in result.trials)
    assert apply_params(tiny(), result.trials[1].params).model["family"] == "dgru"

    fastest = min(result.trials, key=lambda trial: trial.real_time_factor)
    assert {fastest.number, result.best_trial} <= set(result.pareto_front)
    budgeted = run_study(workspace, corpus, *settings, f"search.time_budget={fastest.real_time_factor}")
    assert budgeted.result(synthetic=False).best_trial == fastest.number
    with pytest.raises(UserError, match="the fastest trial needs"):
        run_study(workspace, corpus, *settings, "search.time_budget=1e-9").result(synthetic=False)


@pytest.mark.slow
def test_two_workers_share_one_trial_budget(corpus):
    write_params(f"data.source={corpus.version}")
    found = svs("search", "--study", "pair", "--trials", 5, "--workers", 2, "--json").json
    assert [trial["number"] for trial in found["trials"]] == list(range(5))
    assert len({str(trial["params"]) for trial in found["trials"]}) == 5


@pytest.mark.slow
def test_a_killed_worker_is_replaced_and_its_trial_run_again(workspace, corpus):
    settings, killed = tiny("search.steps=150", "search.trials=2", "search.validations=1"), []
    study, before = Study.open(workspace, settings.study, corpus.version), set(psutil.Process().children())

    def kill_once(fraction, detail):
        if not killed and any("rung" in trial.user_attrs for trial in study.optuna.trials):
            killed.extend(set(psutil.Process().children()) - before)
            killed[0].kill()

    with progress.listening(kill_once):
        result = search(workspace, settings, corpus.version)
    assert [trial.user_attrs.get("deaths", 0) for trial in study.optuna.trials] == [1, 0]
    assert [trial.state for trial in result.trials] == ["complete"] * 2


def test_a_search_across_presets_never_overrules_set():
    Path("params.yaml").write_text(
        "search: {presets: {unet-small: {model: {depth: [5, 7], width: [8, 16]}}, dgru: null}}"
    )
    given = ["model.depth=3", "train.learning_rate=0.0123", "stems=[drums]"]
    settings = configure(assignments=given, searching=True).settings
    space, scratch, widths = SearchSpace.of(settings.study), optuna.create_study(), set()
    for point in [
        {"preset": "dgru"},
        *({"preset": "unet-small", "unet-small/model.width": w} for w in (8, 16)),
    ]:
        scratch.enqueue_trial(point)
        trial = apply_params(settings, space.suggest(scratch.ask()))
        assert (trial.model["depth"], trial.train.learning_rate, trial.stems) == (3, 0.0123, ["drums"])
        widths.add(trial.model["width"])
    assert {8, 16} <= widths

    with pytest.raises(UserError, match="the preset dgru has no such setting"):
        configure(assignments=["model.tdf_bias=false"], searching=True)

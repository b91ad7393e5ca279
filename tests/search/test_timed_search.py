"""Timed searches, with real trainings wherever their weights matter."""

import re
from pathlib import Path
from unittest import mock

import psutil
import pytest
import torch
from optuna.trial import TrialState

from svs import progress
from svs.errors import UserError
from svs.evaluation.validation import SongScores
from svs.models.factory import apply_params
from svs.models.folder import load_model
from svs.search import worker
from svs.search.attributes import StudyAttributes
from svs.search.queue import claim_rung
from svs.search.study import MAX_ATTEMPTS, Study, latest_trials
from svs.settings.layers import with_overrides
from svs.steps.configure import configure
from svs.steps.search import search
from svs.steps.train import train
from svs.tracking.mlflow_runs import client
from svs.training.checkpoint import stored_states
from svs.training.continuation import trial_key
from svs.training.learner import Learner
from svs.training.loop import Trainer
from tests.commands import svs
from tests.search.rungs import TIMED, run_rungs, run_script, search_in_this_process
from tests.tiny import tiny, write_params


def checkpoints(study):
    return stored_states(study.workspace, trial_key(study.name))


@pytest.fixture
def steps_taken(monkeypatch):
    taken, step = [], Learner.step
    monkeypatch.setattr(Learner, "step", lambda *args: taken.append(args[-1]) or step(*args))
    return taken


def test_trials_resume_and_the_winner_continues_as_if_never_paused(workspace, corpus, steps_taken, tmp_path):
    # The first trial learns nothing, so the second wins, and it is paused well before the training's end.
    space = ["search.space={train: {learning_rate: [1e-9, 0.02]}}", "train.learning_rate=1e-9"]
    study = run_script(workspace, corpus, [(0, 3), (1, 3), (0, 2), (1, 2)], *space)
    assert steps_taken == [*range(8), *range(8), *range(8, 16), *range(8, 16)]
    settings, trials = tiny(*TIMED, *space), latest_trials(study.optuna)
    result = search(workspace, settings, corpus.version)
    loser, winner = result.trials
    assert (loser.state, winner.state, result.best_trial) == ("pruned", "complete", winner.number)
    behind = re.fullmatch(r"After 16 steps it was expected to end (.*) dB behind the best.", loser.reason)
    assert float(behind[1]) > 0
    (saved,) = checkpoints(study).values()  # the losers' are gone

    mlflow, parent = client(workspace), worker.study_run(study).id
    children = mlflow.search_runs(
        [mlflow.get_run(parent).info.experiment_id], f"tags.`mlflow.parentRunId` = '{parent}'"
    )
    assert len(children) == len(trials)
    assert [run.data.tags["svs.outcome"] for run in children].count("winner") == 1

    steps_taken.clear()
    train(workspace, settings, corpus.version, tmp_path / "continued", result)
    assert (saved.step, steps_taken) == (16, list(range(16, 64)))
    assert not checkpoints(study)
    afresh = with_overrides(apply_params(settings, result.best_params), {"cache_salt": "afresh"})
    train(workspace, afresh, corpus.version, tmp_path / "afresh")
    continued, whole = (load_model(tmp_path / name) for name in ("continued", "afresh"))
    assert (continued.provenance.trial_steps, whole.provenance.trial_steps) == (saved.step, 0)
    last = [model.provenance.curves.valid_sdr[-1] for model in (continued, whole)]
    assert last[0] == last[1]
    torch.testing.assert_close(continued.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.usefixtures("scripted_trainer")
def test_a_schedule_that_follows_validations_trains_its_winner_from_the_start(workspace, corpus, tmp_path):
    study = run_rungs(workspace, corpus, 1, "train.schedule=plateau", "train.steps=8")
    settings = tiny(*TIMED, "train.schedule=plateau", "train.steps=8")
    train(workspace, settings, corpus.version, tmp_path / "model", study.result(synthetic=False))
    assert load_model(tmp_path / "model").provenance.trial_steps == 0
    assert not checkpoints(study)


@pytest.mark.usefixtures("scripted_trainer")
def test_a_worker_that_dies_in_a_rung_loses_no_score_and_no_saved_step(workspace, corpus, steps_taken):
    study = Study.open(workspace, tiny(*TIMED, "train.checkpoint_seconds=1e-9").study, corpus.version)
    policy = worker.policy_of(study, corpus)
    for _ in range(2):
        worker.run_next_rung(study, policy, corpus, worker.study_run(study))
    curves, step, count = [t.user_attrs["curve"] for t in study.optuna.trials], Learner.step, len(steps_taken)

    def die_at_the_second_step(*args):
        if len(steps_taken) > count:
            raise KeyboardInterrupt
        return step(*args)

    with mock.patch.object(Learner, "step", die_at_the_second_step), pytest.raises(KeyboardInterrupt):
        worker.run_trials(study, corpus)
    (cut_off,) = (trial for trial in study.optuna.trials if trial.user_attrs["rung"] is not None)
    after = run_rungs(workspace, corpus, 1, "train.checkpoint_seconds=1e-9").optuna.trials
    rung = cut_off.user_attrs["rung"]
    assert steps_taken[count:] == list(range(steps_taken[count], 64 >> rung))
    assert after[cut_off.number].user_attrs["curve"][-1]["rung"] == rung
    assert all(t.user_attrs["curve"][: len(curve)] == curve for t, curve in zip(after, curves, strict=False))


def test_a_trial_that_kills_every_worker_fails_and_the_search_goes_on(workspace, corpus):
    study, claimed = Study.open(workspace, tiny(*TIMED).study, corpus.version), []
    policy = worker.policy_of(study, corpus)
    for _ in range(MAX_ATTEMPTS + 1):
        with claim_rung(study, policy) as rung:
            claimed.append(rung.trial.number)
    assert claimed == [0] * MAX_ATTEMPTS + [1]
    assert [(t.state, "worker died" in t.reason) for t in study.finished()] == [("failed", True)]


@pytest.mark.usefixtures("scripted_trainer")
def test_a_stopped_trial_that_is_wanted_again_takes_its_curve_along(workspace, corpus):
    space = ["search.space={train: {learning_rate: [1e-9, 0.02]}}", "train.learning_rate=1e-9"]
    stopped, _ = run_script(workspace, corpus, [(0, 3), (1, 3)], *space).finished()
    study = run_script(workspace, corpus, [(0, 2)], *space, "search.total_minutes=20")
    [again] = [trial for trial in study.finished() if trial.params == stopped.params]
    assert (stopped.number, again.number) == (0, 2)
    assert [share for share, _ in again.curve] == [1 / 8, 1 / 4]
    assert again.curve[0] == stopped.curve[0]
    assert again.reason.startswith("After 16 steps")


def test_when_time_is_up_the_search_waits_for_the_rung_under_way(workspace, corpus, monkeypatch):
    study = Study.open(workspace, tiny(*TIMED).study, corpus.version)
    policy = worker.policy_of(study, corpus)
    with claim_rung(study, policy) as rung:
        monkeypatch.setattr(policy.clock, "tick", lambda: 0)
        assert policy.next_rung([rung.trial.number]) is None
    assert not study.is_concluded()


def test_a_diverging_trial_fails_alone(workspace, corpus):
    space = ["search.space={train: {learning_rate: [1e30, 0.02]}}", "train.learning_rate=1e30"]
    result = run_rungs(workspace, corpus, 2, *space).result(synthetic=False)
    assert [trial.state for trial in result.trials] == ["failed", "complete"]
    assert "diverged" in result.trials[0].reason


@pytest.mark.usefixtures("scripted_trainer")
def test_more_minutes_extend_a_study_and_a_fixed_search_cannot_take_its_name(workspace, corpus):
    def scores(study):
        return {(str(t.params), *score) for t in study.finished() for score in map(tuple, t.curve)}

    first = scores(run_rungs(workspace, corpus, 2, "search.study=mine"))
    assert scores(run_rungs(workspace, corpus, 2, "search.study=mine")) == first
    longer = scores(run_rungs(workspace, corpus, 2, "search.study=mine", "search.total_minutes=20"))
    assert longer > first
    with pytest.raises(UserError, match="extend it with --minutes"):
        Study.open(workspace, tiny("search.study=mine").study, corpus.version)


@pytest.mark.usefixtures("scripted_trainer")
def test_a_trial_that_lost_after_the_full_training_is_not_called_pruned(workspace, corpus):
    space = ["search.space={train: {learning_rate: [1e-9, 0.02]}}", "train.learning_rate=1e-9"]
    result = run_script(workspace, corpus, [(0, 0), (1, 0)], *space).result(synthetic=False)
    assert ([trial.state for trial in result.trials], result.best_trial) == (["complete"] * 2, 1)
    assert result.trials[0].reason.startswith("It had all 64 steps")


@pytest.mark.usefixtures("scripted_trainer")
@pytest.mark.parametrize(("began_with", "expected"), [("mean", 3.0), ("median", 1.0)])
def test_a_score_is_the_mean_over_songs_unless_the_study_began_with_medians(
    workspace, corpus, monkeypatch, began_with, expected
):
    def scores(trainer, model):
        song = trainer.job.valid_songs[0]
        return [SongScores(song, {"vocals": sdr}, {}, {}, 0.1) for sdr in (0.0, 1.0, 8.0, None)]

    monkeypatch.setattr(Trainer, "_score", scores)
    if began_with == "median":
        study = Study.open(workspace, tiny(*TIMED).study, corpus.version)
        StudyAttributes(sdr_over_songs="median").write(study.optuna)
    assert run_rungs(workspace, corpus, 1).result(synthetic=False).best_value == expected


@pytest.mark.usefixtures("scripted_trainer")
def test_with_two_objectives_the_front_completes_and_the_rest_are_stopped(workspace, corpus):
    study = run_rungs(workspace, corpus, 5, "search.objectives=sdr-and-time")
    result = study.result(synthetic=False)
    assert result.pareto_front == [trial.number for trial in result.trials if trial.state == "complete"]
    assert min(result.trials, key=lambda trial: trial.real_time_factor).number in result.pareto_front
    assert len(checkpoints(study)) <= 1


@pytest.mark.parametrize(
    ("params", "flags", "expected"),
    [
        ("{}", {}, (0.75, None, 4)),
        ("{}", {"search.trials": 9}, (None, None, 9)),
        ("search: {trials: 4, steps: 240}", {}, (None, None, 4)),  # a file from before the timed search
        ("search: {trials: 4, total_minutes: 0.75}", {}, (0.75, None, 4)),
        ("search: {steps: 100, total_minutes: 0.75}", {}, (None, None, 4)),
        ("search: {trials: 9}", {"search.total_minutes": 5}, (5, None, 9)),
        ("search: {trials: 0}", {"search.total_minutes": 5}, (5, None, 4)),
        ("{}", {"search.total_minutes": 5, "search.trials": 9}, (5, 9, 9)),
    ],
)
def test_the_budget_that_the_user_gave_chooses_the_kind_of_search(params, flags, expected):
    Path("params.yaml").write_text(params)
    found = configure(flags=flags, searching=True).settings.search
    assert (found.total_minutes, found.max_trials, found.trials) == expected


@pytest.mark.usefixtures("scripted_trainer")
def test_a_search_of_one_trial_claims_no_certainty(corpus, monkeypatch):
    search_in_this_process(monkeypatch, corpus)
    write_params(*TIMED, "search.max_trials=1", f"data.source={corpus.version}")
    done = svs("search")
    assert "compared nothing" in done.err
    assert "chance" not in done.out.lower()
    assert "Tried: 1 of the 15 pairs of block and depth." in done.out
    assert done.out.count("untried") == 14


@pytest.mark.usefixtures("scripted_trainer")
def test_a_short_search_says_how_many_minutes_would_fill_its_grid(workspace, corpus):
    study = run_rungs(workspace, corpus, 3, "search.max_trials=99")
    result = study.result(synthetic=False)
    coverage = result.coverage
    assert len(coverage.untried(result.trials)) == 15 - len(result.trials)
    assert coverage.total_minutes == pytest.approx(10 + coverage.minutes_to_fill)
    assert 0 < study.attributes.seconds_to_fill < 60 * coverage.minutes_to_fill


@pytest.mark.slow
def test_a_search_by_the_clock_with_two_workers(corpus):
    write_params(f"data.source={corpus.version}", "train.steps=400")
    found = svs("search", "--minutes", 0.6, "--workers", 2, "--json").json
    assert len({str(trial["params"]) for trial in found["trials"]}) == len(found["trials"]) > 1
    assert sum(trial.get("chance", 0) for trial in found["trials"]) == pytest.approx(1)
    assert "Its chance of ending best of these" in svs("search", "--minutes", 0.6).out


@pytest.mark.slow
def test_a_worker_killed_in_a_rung_is_replaced_and_every_score_is_kept(workspace, corpus):
    # It runs out of trials long before it runs out of time, however slow the machine.
    settings = tiny("search.total_minutes=30", "search.max_trials=4", "train.steps=192")
    study, before = Study.open(workspace, settings.study, corpus.version), set(psutil.Process().children())
    at_the_kill = []

    def kill_in_the_third_rung(fraction, detail):
        attrs = [trial.user_attrs for trial in study.optuna.trials]
        scores = sum(len(each.get("curve", [])) for each in attrs)
        if not at_the_kill and scores >= 2 and any(each.get("rung") is not None for each in attrs):
            (process,) = set(psutil.Process().children()) - before
            process.kill()
            at_the_kill.extend(study.optuna.trials)

    with progress.listening(kill_in_the_third_rung):
        search(workspace, settings, corpus.version)
    assert at_the_kill
    for then, now in zip(at_the_kill, study.optuna.trials, strict=False):
        curve = then.user_attrs.get("curve", [])
        assert now.state != TrialState.FAIL
        assert now.user_attrs.get("curve", [])[: len(curve)] == curve
        if then.user_attrs.get("rung") is not None:
            assert then.user_attrs["rung"] in [score["rung"] for score in now.user_attrs["curve"]]

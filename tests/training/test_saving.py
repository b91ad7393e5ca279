"""When a checkpoint is saved, and who may save it."""

import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from mlflow.exceptions import MlflowException

from svs import progress
from svs.storage import locks
from svs.storage.locks import lock
from svs.storage.reconnect import DatabaseUnreachableError
from svs.training import checkpoint_writer, loop
from svs.training.checkpoint import checkpoint_file, stored_state
from svs.training.job import TrainingJob
from svs.training.learner import Learner
from svs.training.loop import Trainer
from tests.leases import lose_lease
from tests.tiny import tiny


def trainer(workspace, corpus, seconds=0, run=None):
    job = TrainingJob.of(workspace, tiny(f"train.checkpoint_seconds={seconds}").job, corpus)
    return Trainer(job, checkpoint_file(workspace, "key"), run)


def saved_step(workspace):
    return stored_state(checkpoint_file(workspace, "key")).step


def after_step(number, action):
    return progress.listening(lambda _, detail: detail.startswith(f"step {number},") and action())


def test_the_interval_counts_from_the_end_of_a_slow_save(workspace, corpus, monkeypatch):
    clock, saved, step = [0.0], [], Learner.step

    def one_second_step(*arguments):
        clock[0] += 1
        return step(*arguments)

    def ten_second_save(file, state, groups):
        clock[0] += 10
        saved.append(state.step)

    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(Learner, "step", one_second_step)
    monkeypatch.setattr(checkpoint_writer, "save_checkpoint", ten_second_save)
    trainer(workspace, corpus, seconds=3).fit()
    assert saved == [3, 7, 11, 12]


def test_a_training_that_lost_its_lease_saves_no_more(workspace, corpus):
    with (
        pytest.raises(RuntimeError, match="taken over the training key"),
        lock(workspace, "the training key"),
        after_step(3, lambda: lose_lease(workspace, "the training")),
    ):
        trainer(workspace, corpus).fit()
    assert saved_step(workspace) == 3


def test_ranks_without_the_trainings_lock_give_way_to_newer_ones(workspace, corpus):
    with (
        ThreadPoolExecutor(1) as newer,
        pytest.raises(RuntimeError, match="taken over the checkpoint key"),
        after_step(3, lambda: newer.submit(trainer(workspace, corpus).fit).result()),
    ):
        trainer(workspace, corpus).fit()
    assert saved_step(workspace) == 12


def test_in_an_outage_it_trains_on_unsaved_and_saves_its_result_afterwards(workspace, corpus, monkeypatch):
    refused, transaction = [], locks.transaction

    def away_for_twelve_tries(workspace):
        if len(refused) < 12:
            refused.append(saved_step(workspace))
            raise DatabaseUnreachableError("away")
        return transaction(workspace)

    def refuse_metrics(*_):
        raise MlflowException("away")

    monkeypatch.setattr(loop, "SAVE_RETRY_SECONDS", 0, raising=False)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 3600)  # so that only saves ask the database
    with (
        lock(workspace, "the training key"),
        after_step(3, lambda: monkeypatch.setattr(locks, "transaction", away_for_twelve_tries)),
    ):
        trainer(workspace, corpus, run=SimpleNamespace(log_metrics=refuse_metrics)).fit()
    assert (refused, saved_step(workspace)) == ([3] * 12, 12)


def test_a_lease_that_expired_but_was_not_taken_still_holds(workspace, corpus, monkeypatch):
    later = SimpleNamespace(time=lambda: time.time() + 3600, monotonic=time.monotonic, sleep=time.sleep)
    with (
        lock(workspace, "the training key"),
        after_step(3, lambda: monkeypatch.setattr(locks, "time", later)),
    ):
        trainer(workspace, corpus).fit()
    assert saved_step(workspace) == 12

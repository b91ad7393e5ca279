"""When a checkpoint is saved, and who may save it."""

import copy
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime, timedelta
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from mlflow.exceptions import MlflowException

from svs import progress
from svs.errors import UserError
from svs.storage import bucket, gcs, locks
from svs.storage.locks import lock
from svs.storage.objects import BucketUnreachableError
from svs.storage.reconnect import DatabaseUnreachableError
from svs.training import checkpoint, checkpoint_writer, loop, throughput
from svs.training.checkpoint import checkpoint_file, stored_state
from svs.training.distributed.request import TrainingRequest
from svs.training.job import TrainingJob, initial_model
from svs.training.learner import Learner
from svs.training.loop import Trainer
from tests.cluster.services import cloud_storage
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


@pytest.fixture
def failing_uploads(monkeypatch):
    """A bucket whose uploads call `failing_uploads.before` first."""
    uploads = SimpleNamespace(before=lambda: None)
    upload = gcs.upload
    monkeypatch.setattr(gcs, "upload", lambda *arguments: uploads.before() or upload(*arguments))
    monkeypatch.setattr(bucket, "OUTAGE_SECONDS", 0)
    with cloud_storage() as storage:
        for name, value in storage.environment.items():
            monkeypatch.setenv(name, value)
        yield uploads


def test_it_trains_on_through_an_outage_of_the_bucket_and_saves_its_result_afterwards(
    workspace, corpus, failing_uploads, monkeypatch, caplog
):
    at_the_end = threading.Event()

    def hang_and_fail():
        assert at_the_end.wait(60), "The steps waited for an upload."
        if "waits for the bucket to save its result" not in caplog.text:
            raise BucketUnreachableError("away")

    failing_uploads.before = hang_and_fail
    monkeypatch.setattr(loop, "SAVE_RETRY_SECONDS", 0)
    with after_step(11, at_the_end.set):
        trainer(workspace, corpus).fit()
    assert "The bucket does not answer, so step 1 is not saved." in caplog.text
    assert stored_state(checkpoint_file(workspace, "key")).finished


def test_a_lease_that_expired_but_was_not_taken_still_holds(workspace, corpus, monkeypatch):
    later = SimpleNamespace(time=lambda: time.time() + 3600, monotonic=time.monotonic, sleep=time.sleep)
    with (
        lock(workspace, "the training key"),
        after_step(3, lambda: monkeypatch.setattr(locks, "time", later)),
    ):
        trainer(workspace, corpus).fit()
    assert saved_step(workspace) == 12


@pytest.fixture
def in_background(monkeypatch):
    monkeypatch.setattr(checkpoint_writer, "BACKGROUND_FROM_BYTES", 0)


@pytest.mark.usefixtures("in_background")
def test_steps_go_on_while_a_checkpoint_is_written_and_do_not_change_it(workspace, corpus, monkeypatch):
    stepped, save, written = threading.Event(), checkpoint_writer.save_checkpoint, {}

    def save_after_the_next_step(file, state, groups):
        assert stepped.wait(60)
        written[state.step] = copy.deepcopy(groups["model"])
        save(file, state, groups)

    def step(learner, batch, rate, number):
        weights[number] = copy.deepcopy(learner.model.state_dict())
        loss = original(learner, batch, rate, number)
        if number == 1:
            stepped.set()
        return loss

    original, weights = Learner.step, {}
    monkeypatch.setattr(checkpoint_writer, "save_checkpoint", save_after_the_next_step)
    monkeypatch.setattr(Learner, "step", step)
    trainer(workspace, corpus).fit()
    torch.testing.assert_close(written[1], weights[1], atol=0, rtol=0)
    assert list(written) == list(range(1, 13))


@pytest.mark.usefixtures("in_background")
def test_an_eviction_during_a_write_saves_the_latest_step(workspace, corpus):
    with pytest.raises(SystemExit), after_step(3, lambda: signal.raise_signal(signal.SIGTERM)):
        trainer(workspace, corpus).fit()
    assert saved_step(workspace) == 4


@pytest.mark.usefixtures("in_background")
def test_a_write_in_the_background_needs_the_trainings_lease_too(workspace, corpus):
    with (
        pytest.raises(RuntimeError, match="taken over the training key"),
        lock(workspace, "the training key"),
        after_step(3, lambda: lose_lease(workspace, "the training")),
    ):
        trainer(workspace, corpus).fit()
    assert saved_step(workspace) in (2, 3)


def test_the_launcher_reads_nothing_of_a_checkpoint_but_its_best_weights(workspace, corpus, monkeypatch):
    first = trainer(workspace, corpus)
    first.fit()
    read, safe_open = [], checkpoint.safe_open

    @contextmanager
    def recording(*arguments, **options):
        with safe_open(*arguments, **options) as file:
            spy = mock.Mock(wraps=file)
            yield spy
            read.extend(call.args[0] for call in spy.get_tensor.call_args_list)

    monkeypatch.setattr(checkpoint, "safe_open", recording)
    model = initial_model(first.job.settings, corpus)
    TrainingRequest(workspace, "key").run_until_done(first.job.settings, corpus.version, model, "run", None)
    assert {key.partition("/")[0] for key in read} == {"best"}
    torch.testing.assert_close(model.state_dict(), first.best)


def test_a_training_logs_its_throughput_and_shows_when_it_will_end(workspace, corpus, monkeypatch):
    clock, logged, details, step = [0.0], [], [], Learner.step

    def slow_step(*arguments):
        clock[0] += 3600 * 24
        return step(*arguments)

    monkeypatch.setattr(throughput, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(Learner, "step", slow_step)
    running = trainer(
        workspace, corpus, run=SimpleNamespace(log_metrics=lambda metrics, _: logged.append(metrics))
    )
    with progress.listening(lambda _, detail: details.append(detail)):
        running.fit()
    batch_seconds = 4 * running.job.sampler.length / running.job.sampler.rate
    assert logged[0]["audio_seconds_per_second"] == pytest.approx(batch_seconds / (3600 * 24))
    assert logged[0]["data_wait_share"] == 0
    assert 0.1 < logged[0]["peak_host_gib"] < 100
    end = datetime.strptime(re.search(r"ends on (\S+ at \S+)", details[1])[1], "%Y-%m-%d at %H:%M")
    assert abs(end - datetime.now() - timedelta(days=10)) < timedelta(hours=2)


def test_best_weights_that_are_read_alone_are_still_checked(workspace):
    file = checkpoint.checkpoint_file(workspace, "key")
    best = torch.full([8], 3.0)
    groups = {"best": {"weight": best}, "model": {"weight": best + 1}}
    checkpoint.save_checkpoint(file, checkpoint.TrainingState(), groups)
    file.path.write_bytes(file.path.read_bytes().replace(best.numpy().tobytes(), bytes(best.nbytes)))
    with pytest.raises(UserError, match="checksum"), checkpoint.open_checkpoint(file, only="best"):
        pass

import signal
from pathlib import Path

import pytest
import torch

from svs import progress
from svs.errors import UserError
from svs.models.folder import load_model, model_digest
from svs.steps.train import train
from svs.storage.shared_file import SharedFile
from svs.tracking.mlflow_runs import client
from svs.training import loop
from svs.training.batches import batches
from svs.training.checkpoint import stored_state
from svs.training.errors import TrainingError
from svs.training.job import TrainingJob
from svs.training.learner import Learner
from svs.training.loop import Trainer
from tests.commands import svs
from tests.tiny import tiny, write_params


def fit(workspace, corpus, *assignments, checkpoint=None):
    job = TrainingJob.of(workspace, tiny(*assignments).job, corpus)
    return job.model, Trainer(job, checkpoint).fit()


def test_the_same_seed_gives_the_same_weights_and_another_does_not(workspace, corpus):
    first, again, other = (model_digest(fit(workspace, corpus, f"seed={seed}")[0]) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "recipe", ["train.optimizer=adamw", "train.optimizer=sgd", "train.average=0.9", "model.width=8"]
)
def test_interrupted_and_resumed_equals_uninterrupted(workspace, corpus, tmp_path, recipe):
    def interrupt(fraction, detail):
        if detail.startswith("step 8,"):
            raise KeyboardInterrupt

    settings, checkpoint = [recipe, "train.checkpoint_seconds=0"], SharedFile(tmp_path / "checkpoint")
    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        fit(workspace, corpus, *settings, checkpoint=checkpoint)
    seen = []
    with progress.listening(lambda fraction, detail: seen.append(detail)):
        resumed, state = fit(workspace, corpus, *settings, checkpoint=checkpoint)
    whole, whole_state = fit(workspace, corpus, *settings)
    assert len(seen) == 4
    assert model_digest(resumed) == model_digest(whole)
    assert (state.loss_curve, state.valid_curve) == (whole_state.loss_curve, whole_state.valid_curve)


@pytest.mark.parametrize(
    ("where", "call", "reached"),
    [
        ("step", 3, (3, False)),
        ("step", 12, (12, False)),
        ("score_song", 6, (12, False)),
        ("score_song", 8, (12, True)),
    ],
)
def test_sigterm_loses_no_step(workspace, corpus, tmp_path, monkeypatch, where, call, reached):
    owner, calls = Learner if where == "step" else loop, []
    real, checkpoint = getattr(owner, where), SharedFile(tmp_path / "checkpoint")

    def signalling(*arguments):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(signal.SIGTERM)
        return real(*arguments)

    monkeypatch.setattr(owner, where, signalling)
    with pytest.raises(SystemExit, match="143"):
        fit(workspace, corpus, checkpoint=checkpoint)
    saved = stored_state(checkpoint)
    assert (saved.step, saved.finished) == reached
    (resumed, state), (whole, whole_state) = (
        fit(workspace, corpus, checkpoint=checkpoint),
        fit(workspace, corpus),
    )
    assert (model_digest(resumed), state.valid_curve) == (model_digest(whole), whole_state.valid_curve)


@pytest.mark.parametrize("content", [b"", b"not a checkpoint at all"])
def test_a_damaged_checkpoint_is_refused(tmp_path, content):
    (tmp_path / "checkpoint").write_bytes(content)
    with pytest.raises(UserError, match="is damaged"):
        stored_state(SharedFile(tmp_path / "checkpoint"))


def test_gradient_accumulation_matches_a_full_batch_update(workspace, corpus):
    def update(accumulate):
        job = TrainingJob.of(
            workspace, tiny("train.optimizer=sgd", f"train.accumulate={accumulate}").job, corpus
        )
        job.model.eval().train = lambda: None  # batch norm would see other statistics
        Trainer(job).learner.step(next(batches(job.sampler, range(4), 0, torch.device("cpu"))), 0.1, 0)
        return job.model.state_dict()

    torch.testing.assert_close(update(3), update(1))


def test_early_stopping_keeps_the_best_weights(workspace, corpus, monkeypatch):
    job, scores, digests = None, iter([1.0, 3.0, 2.0, 2.5]), []

    def summarise(self, songs, metric):
        if metric == "mse":
            digests.append(model_digest(job.model))
        return -next(scores) if metric == "mse" else 0.0

    monkeypatch.setattr(Trainer, "_summarise", summarise)
    job = TrainingJob.of(
        workspace, tiny("train.validations=12", "train.patience=2", "train.valid_metric=mse").job, corpus
    )
    state = Trainer(job).fit()
    assert (state.step, state.best_step, model_digest(job.model)) == (4, 2, digests[1])


def test_a_budget_in_minutes_ends_with_a_validation(workspace, corpus):
    _, state = fit(workspace, corpus, "train.steps=null", "train.minutes=0.005")
    assert state.seconds >= 0.3
    assert state.valid_curve[-1][0] == state.step


def test_divergence_names_its_cause_and_writes_no_model(workspace, corpus, tmp_path):
    settings = tiny("train.learning_rate=1e30", "train.clip_norm=null")
    with pytest.raises(TrainingError, match=r"diverged at step \d+.*Lower train.learning_rate"):
        train(workspace, settings, corpus.version, tmp_path / "model")
    assert not (tmp_path / "model").exists()


def test_an_out_of_memory_error_suggests_gradient_accumulation(workspace, corpus, monkeypatch):
    monkeypatch.setattr(Learner, "step", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(TrainingError, match=r"out of memory.*train\.accumulate"):
        fit(workspace, corpus)


def test_a_stem_that_the_data_lacks_is_refused(workspace, corpus):
    with pytest.raises(UserError, match=r"stems: there is no 'vocal'\. Did you mean 'vocals'"):
        fit(workspace, corpus, "stems=[vocal]")


def test_the_command_learns_logs_its_curves_and_can_fine_tune(workspace, corpus):
    write_params(f"data.source={corpus.version}", "train.learning_rate=0.02")
    first = svs("train", "--steps", 60, "--out", "first", "--json").json
    assert (first["steps"], first["world_size"], first["reused"]) == (60, 1, False)
    assert first["valid_sdr"] > 8
    provenance = load_model(Path("first")).provenance
    logged = client(workspace).get_metric_history(provenance.run_id, "loss")
    assert [[point.step, point.value] for point in logged] == provenance.curves.loss
    assert svs("train", "--steps", 60, "--out", "again", "--json").json["reused"]

    gentle = ["--steps", 2, "--set", "train.learning_rate=1e-5"]
    tuned = svs("train", *gentle, "--init", "first", "--out", "tuned", "--json").json
    assert tuned["valid_sdr"] == pytest.approx(first["valid_sdr"], abs=1)
    assert load_model(Path("tuned")).provenance.origin == "fine-tuned from first"

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

from svs import progress
from svs.errors import UserError
from svs.models.folder import load_model
from svs.processes import python_module
from svs.settings.layers import with_overrides
from svs.steps.train import train
from svs.training.checkpoint import stored_state
from svs.training.distributed.request import RankFailureError, TrainingRequest
from svs.training.errors import TrainingError
from svs.training.job import TrainingJob, initial_model
from svs.training.loop import Trainer
from svs.training.ranks import rank_device
from tests.commands import svs
from tests.tiny import tiny, write_params

# Adam would turn the rounding in a gradient of zero into a full step.
SGD = ["train.optimizer=sgd", "train.learning_rate=0.05"]


def without_batch_norm(*assignments):
    model = {"family": "dgru", "width": 8, "depth": 1, "n_fft": 128, "seconds": 0.1}
    return with_overrides(tiny(*SGD, *assignments), {"model": model})


def fit_locally(workspace, corpus, settings):
    """The model and the state that one process reaches, and the weights that it began with."""
    job = TrainingJob.of(workspace, settings.job, corpus)
    initial = {name: weight.detach().clone() for name, weight in job.model.named_parameters()}
    return job.model, Trainer(job).fit(), initial


def assert_same_weights(folder, model, initial):
    found, expected = dict(load_model(Path(folder)).named_parameters()), dict(model.named_parameters())
    apart, moved = (
        max((other[n] - expected[n]).abs().max().item() for n in found) for other in (found, initial)
    )
    assert apart < 1e-5 < moved / 50


@pytest.mark.slow
def test_two_ranks_equal_one_process_through_sigterm_a_kill_and_another_number_of_ranks(
    workspace, corpus, caplog
):
    recipe = ["train.steps=120", "train.batch_size=5", "train.accumulate=2", "train.average=0.9"]
    pair = [*recipe, "distributed.processes=2"]
    reported = []

    def saved_step():
        (path,) = workspace.folder("checkpoints").glob("[!.]*")
        return stored_state(TrainingRequest(workspace, path.stem).checkpoint).step

    def run(listener, *assignments):
        def on_progress(fraction, detail):
            if detail.startswith("step"):
                reported.append(int(detail.split()[1].rstrip(",")))
                listener()

        with progress.listening(on_progress):
            return train(workspace, without_batch_norm(*assignments), corpus.version, Path("model"))

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):  # which reaches the ranks as SIGTERM
        run(interrupt, *pair, "train.checkpoint_seconds=1000")
    stopped = saved_step()
    assert reported[-1] <= stopped < 120

    def kill_a_rank():
        children = psutil.Process().children(recursive=True)
        running = (child for child in children if child.status() != psutil.STATUS_ZOMBIE)
        next(child for child in running if child.environ().get("RANK") == "1").kill()

    def kill_then_interrupt():
        if len(reported) == 1:
            kill_a_rank()
        elif "Starting again" in caplog.text:
            interrupt()

    reported.clear()
    with pytest.raises(KeyboardInterrupt):
        run(kill_then_interrupt, *pair, "train.checkpoint_seconds=0")
    assert stopped + 1 == reported[0] <= reported[-2] < reported[-1] <= saved_step() < 120

    trained = run(lambda: None, *recipe)
    model, state, initial = fit_locally(workspace, corpus, without_batch_norm(*recipe))
    assert_same_weights("model", model, initial)
    assert trained.valid_sdr == pytest.approx(state.best_sdr, abs=1e-3)


@pytest.mark.slow
def test_the_command_in_two_processes_equals_one(workspace, corpus):
    settings = without_batch_norm(f"data.source={corpus.version}", "train.steps=12", "train.batch_size=5")
    Path("params.yaml").write_text(settings.model_dump_json())
    result = svs("train", "--nproc", 2, "--out", "model", "--json").json
    model, state, initial = fit_locally(workspace, corpus, settings)
    assert (result["world_size"], result["steps"], result["reused"]) == (2, 12, False)
    assert_same_weights("model", model, initial)
    curves = load_model(Path("model")).provenance.curves
    np.testing.assert_allclose(curves.loss, state.loss_curve, rtol=1e-4, atol=0)
    np.testing.assert_allclose(curves.valid_sdr, state.valid_curve, rtol=0, atol=1e-3)
    assert svs("train", "--nproc", 3, "--out", "again", "--json").json["reused"]


@pytest.mark.slow
def test_under_a_users_own_torchrun_batch_norm_sees_each_ranks_share(workspace, corpus):
    recipe = [*SGD, "train.validations=1"]
    write_params(f"data.source={corpus.version}", *recipe)
    torchrun = [*python_module("torch.distributed.run"), "--standalone", "--local-addr=127.0.0.1"]
    command = [*torchrun, "--nproc-per-node=2", "-m", "svs", "train", "--out", "model", "--json"]
    result = json.loads(subprocess.check_output(command, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}))
    assert result["world_size"] == 2
    model, _, initial = fit_locally(workspace, corpus, tiny(*recipe, "train.accumulate=2"))
    assert_same_weights("model", model, initial)


@pytest.mark.slow
def test_divergence_in_distributed_training_gives_one_error_and_no_restart(workspace, corpus, caplog):
    settings = tiny("train.learning_rate=1e30", "train.clip_norm=null", "distributed.processes=2")
    with pytest.raises(TrainingError, match=r"^Training diverged at step \d+[^\n]*$"):
        train(workspace, settings, corpus.version, Path("model"))
    assert "Starting again" not in caplog.text


def test_repeated_rank_crashes_exhaust_the_restarts_and_report_the_last_output(workspace, corpus):
    launches = []

    def launch(request, settings):
        launches.append(request.parse_progress("Segmentation fault"))
        raise RankFailureError("Lost.")

    with pytest.raises(RankFailureError, match=r"Lost\.\nSegmentation fault"):
        TrainingRequest(workspace, "key").run_until_done(
            tiny().job, corpus.version, initial_model(tiny().job, corpus), "run", launch
        )
    assert len(launches) == 1 + tiny().distributed.restarts


def test_more_processes_than_samples_are_refused(corpus):
    write_params(f"data.source={corpus.version}")
    assert "a batch of 4 cannot be shared by 5" in svs("train", "--nproc", 5, "--out", "x", status=2).err


def test_each_rank_gets_a_gpu_of_its_own(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [str(rank_device("auto", rank, 2)) for rank in (0, 1)] == ["cuda:0", "cuda:1"]
    assert str(rank_device("cpu", 2, 3)) == "cpu"
    with pytest.raises(UserError, match="3 processes need a GPU each"):
        rank_device("auto", 0, 3)
    with pytest.raises(UserError, match="cannot share cuda:1"):
        rank_device("cuda:1", 0, 2)

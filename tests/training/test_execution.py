"""Fitting a batch into memory."""

import copy
from dataclasses import replace

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from svs.models.factory import build_without_weights, families
from svs.training import execution
from svs.training.distributed.request import RankFailureError, TrainingRequest
from svs.training.distributed.torchrun import local_processes
from svs.training.errors import OutOfMemoryError
from svs.training.execution import MemoryModel, Split, plan_execution
from svs.training.job import TrainingJob, initial_model
from svs.training.loop import Trainer
from svs.training.ranks import Ranks
from svs.training.speedups import compiling_pays
from svs.training.step_cost import count_chunk
from svs.training.weighted_loss import WeightedLoss
from tests.gpu.cases import CPU_MODELS
from tests.models.networks import built, noise, signature
from tests.tiny import tiny

CPU = Ranks(torch.device("cpu"))


def tiny_model(family):
    preset, changes = CPU_MODELS[family]
    return built(preset, signature(8000), **changes).train()


@pytest.mark.parametrize("family", [name for name in families() if name != "open-unmix"])  # it has none
def test_gradient_checkpointing_keeps_less_and_changes_neither_gradients_nor_statistics(family):
    def step(model, enabled):
        kept = []
        model.set_gradient_checkpointing(enabled)
        mixture = noise(2, 2, model.training_samples)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.nbytes) or t, lambda t: t):
            loss = model(mixture).square().mean()
        loss.backward()
        return sum(kept), [weight.grad for weight in model.parameters()], model.state_dict()

    model = tiny_model(family)
    plain_bytes, *plain = step(copy.deepcopy(model), False)
    checkpointed_bytes, *checkpointed = step(model, True)
    assert checkpointed_bytes < plain_bytes
    torch.testing.assert_close(checkpointed, plain)


@pytest.mark.parametrize("family", ["catnet", "mdx23c"])
def test_the_count_of_operations_is_that_of_pytorchs_counter_on_real_tensors(family):
    model = tiny_model(family)
    loss = WeightedLoss.of(tiny("train.loss=spectrogram-mse").train)
    cost = count_chunk(model, loss, mixed_precision=False, on_gpu=False)
    mixture = noise(1, 2, model.training_samples)
    with FlopCounterMode(display=False) as counter:
        loss(model, mixture, mixture[:, None]).backward()
    assert cost.operations.total() == counter.get_total_flops()


def test_it_takes_the_largest_micro_batch_that_fits_and_only_then_gradient_checkpointing():
    settings = tiny("train.batch_size=8", "model.layers=3").job
    needs = MemoryModel(settings, build_without_weights(settings.model), 1, torch.bfloat16, on_gpu=True)

    def room_for(split):
        return needs.peak(split) / execution.GPU_USABLE + 1

    for split in (Split(1, False), Split(3, False), Split(8, False)):
        assert needs.choose(room_for(split)) == split
    assert needs.choose(room_for(Split(8, False)) - 2).gradient_checkpointing
    assert needs.choose(0) == Split(8, True)


def test_a_loss_that_drops_the_worst_example_never_gets_micro_batches_of_a_few():
    settings = tiny("train.batch_size=8", "train.loss=native").job
    model = build_without_weights({"family": "scnet", "loss_quantile": 0.95})
    needs = MemoryModel(settings, model, 1, torch.bfloat16, on_gpu=True)
    assert list(needs.smaller_than(needs.asked)) == [Split(8, False), Split(8, True)]


def test_a_training_follows_its_machines_memory_and_keeps_to_the_least_that_was_asked(corpus, monkeypatch):
    settings = tiny("train.accumulate=2").job
    model = initial_model(settings, corpus)
    assert plan_execution(settings, model, CPU).split == Split(2, False)
    monkeypatch.setattr(execution, "device_memory", lambda device: 1000)
    assert plan_execution(settings, model, CPU).split == Split(4, True)


def failing_while(trainer, is_too_large):
    def hook(objective, inputs):
        if is_too_large(len(inputs[0])):
            raise torch.OutOfMemoryError("CUDA out of memory.")

    trainer.learner.objective.register_forward_pre_hook(hook)
    return trainer


def test_after_running_out_of_memory_it_steps_down_and_trains_on_the_same_batches(workspace, corpus, caplog):
    trainer = Trainer(TrainingJob.of(workspace, tiny("train.steps=3").job, corpus))
    failing_while(trainer, lambda _: not trainer.learner.execution.split.gradient_checkpointing).fit()
    asked = Trainer(TrainingJob.of(workspace, tiny("train.steps=3", "train.accumulate=4").job, corpus))
    asked.fit()
    torch.testing.assert_close(trainer.best, asked.best, atol=0, rtol=0)
    assert caplog.text.count("ran out of memory, and goes on") == 3


def test_with_nothing_left_to_step_down_it_names_what_would_help(workspace, corpus):
    trainer = failing_while(Trainer(TrainingJob.of(workspace, tiny().job, corpus)), lambda _: True)
    with pytest.raises(OutOfMemoryError, match=r"at step 1\. Use a smaller model") as raised:
        trainer.fit()
    assert raised.value.smaller is None


def test_ranks_that_ran_out_of_memory_are_started_again_with_a_smaller_split(workspace, corpus):
    launched = []

    def launch(request, settings):
        launched.append((settings.train.accumulate, settings.train.gradient_checkpointing))
        trainer = Trainer(request.job(settings, corpus.version), request.checkpoint)
        trainer.learner.ranks = replace(CPU, size=2)  # as one of several, it cannot step down alone
        try:
            failing_while(trainer, lambda chunks: chunks > 1).fit()
        except OutOfMemoryError as error:
            request.write_failure(str(error), error)
            raise RankFailureError from error

    settings = tiny("train.steps=2", "distributed.restarts=0").job
    request = TrainingRequest(workspace, "key")
    assert request.run_until_done(
        settings, corpus.version, initial_model(settings, corpus), "run", launch
    ).finished
    assert launched == [(1, False), (2, False), (4, False)]


@pytest.mark.parametrize(
    ("assignments", "processes", "workers"),
    [
        (["train.batch_size=64"], 8, 8),
        ([], 4, 8),  # a batch of four
        (["device=cuda:3"], 1, 1),
        (["device=cpu"], 1, 1),
        (["distributed.processes=2", "search.workers=3"], 2, 3),
    ],
)
def test_a_local_run_uses_every_gpu(monkeypatch, assignments, processes, workers):
    from svs.search.study import worker_count

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)
    settings = tiny(*assignments)
    assert (local_processes(settings.job), worker_count(settings.study)) == (processes, workers)


def test_on_a_gpu_a_short_trial_of_a_large_model_is_compiled():
    trial = tiny("train.steps=5000").train
    gpu = torch.device("cuda")
    assert compiling_pays(trial, gpu, torch.nn.Identity(), step_operations=5e14)
    assert not compiling_pays(trial, gpu, torch.nn.Identity(), step_operations=1e12)
    assert not compiling_pays(trial, gpu, torch.nn.Identity(), share=0.01, step_operations=5e14)

"""What a training does on a device, whatever its family."""

import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from svs.training.batches import batches
from svs.training.execution import Split
from svs.training.loop import Trainer
from tests.gpu.cases import DEVICE, ON_GPU, job_of, settings_of
from tests.gpu.ranks import SETTINGS
from tests.gpu.test_families import MAX_GRADIENT_ERROR, batch_of, gradients_of, worst_gradient


def test_running_out_of_memory_steps_down(tmp_path):
    trainer = Trainer(job_of(tmp_path, settings_of("unet", "auto", batch_size=4, steps=2)))

    def needs_too_much(model, inputs):
        if len(inputs[0]) > 1:
            torch.empty(2**48, device=DEVICE)

    trainer.learner.objective.register_forward_pre_hook(needs_too_much)
    assert trainer.fit().finished
    assert trainer.learner.execution.split == Split(4, gradient_checkpointing=False)


def test_a_compiled_step_with_gradient_checkpointing_gives_the_same_gradients(tmp_path):
    shallow = {"unet": ("unet-small", {"block": "tdf", "depth": 1, "bands": None, "n_fft": 128})}
    changes = {"compile": "always", "gradient_checkpointing": True}
    found = gradients_of(tmp_path, settings_of("unet", "auto", shallow, optimizer="sgd", **changes))
    error, name = worst_gradient(
        found, gradients_of(tmp_path, settings_of("unet", "fp32", shallow, optimizer="sgd"))
    )
    assert error < MAX_GRADIENT_ERROR["bf16"], name


def test_the_device_changes_speed_as_the_loader_does(tmp_path):
    trainer = Trainer(job_of(tmp_path, settings_of("unet", "auto", augment={"speed": 1, "remix": 1})))
    expected = batch_of(trainer)
    drawn = batches(trainer.job.sampler, range(2), trainer.settings.steps, DEVICE, augment_on_device=True)
    with closing(drawn):
        found = next(drawn)
    assert (found.targets - expected.targets).norm() < 0.05 * expected.targets.norm()
    assert (found.mixtures - expected.mixtures).norm() < 0.05 * expected.mixtures.norm()


@pytest.mark.skipif(ON_GPU and torch.cuda.device_count() < 2, reason="NCCL needs two cards")
def test_two_ranks_resume_and_train_as_one_does(tmp_path):
    alone = Trainer(job_of(tmp_path, SETTINGS))
    initial = {name: weight.detach().cpu().clone() for name, weight in alone.job.model.named_parameters()}
    alone.fit()
    root = Path(__file__).parents[2]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    environment = {"PYTHONPATH": os.pathsep.join([str(root), str(root / "src")]), "GLOO_SOCKET_IFNAME": "lo"}
    command = [*torchrun, "--nproc-per-node=2", "-m", "tests.gpu.ranks", tmp_path]
    subprocess.run(command, env=os.environ | environment, check=True, timeout=300)

    together = load_file(tmp_path / "checkpoint.safetensors")
    expected = {name: weight.detach().cpu() for name, weight in alone.job.model.named_parameters()}
    apart = sum((together[f"model/{name}"] - weight).square().sum() for name, weight in expected.items())
    moved = sum((initial[name] - weight).square().sum() for name, weight in expected.items())
    assert apart < 1e-3 * moved

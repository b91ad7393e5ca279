"""A training step of `tfc-tdf-7`, beside plain PyTorch: `python benchmarks/training.py`."""

from functools import partial

import torch
from plain import PRESET, our_model, plain_model
from turns import Row, Work, print_table, take_turns

from svs.kernels import library as kernels
from svs.separation.device import pick_precision
from svs.steps.configure import configure
from svs.training.batches import Batch
from svs.training.execution import plan_execution
from svs.training.learner import Learner
from svs.training.ranks import Ranks
from svs.training.recipe import Recipe

BATCH, FRAMES = 2, 64


def warmed(step: Work) -> Work:
    for _ in range(2):
        step()
    return step


def batch(samples: int) -> tuple[torch.Tensor, torch.Tensor]:
    return 0.1 * torch.randn(BATCH, 2, samples), 0.05 * torch.randn(BATCH, 1, 2, samples)


def eager() -> Work:
    model = plain_model(frames=FRAMES)
    optimizer, data = torch.optim.RMSprop(model.parameters(), 0.001), batch(model.chunk_samples)

    def step() -> None:
        optimizer.zero_grad()
        model.native_loss(*data).backward()
        optimizer.step()

    return warmed(step)


def ours(**train: str) -> Work:
    flags = {f"train.{name}": value for name, value in {"batch_size": BATCH, **train}.items()}
    model, settings = our_model(frames=FRAMES), configure(preset=PRESET, flags=flags).settings
    cpu = Ranks(torch.device("cpu"))
    learner = Learner(model, Recipe.of(settings.train), cpu, plan_execution(settings.job, model, cpu))
    return warmed(partial(learner.step, Batch(*batch(model.chunk_samples)), 0.001, 0))


def measure(rounds: int) -> tuple[list[Row], list[str]]:
    contenders = {f"A training step, `{PRESET}`, {BATCH} × {FRAMES} frames": partial(ours, compile="never")}
    cpu = torch.device("cpu")
    if not kernels.are_faster(cpu, pick_precision("auto", cpu)):  # or these are not what svs would run
        contenders["The same, compiled as long trainings are"] = partial(ours, compile="always")
        contenders["The same in fp32, not compiled"] = partial(ours, compile="never", precision="fp32")
    took = take_turns({"eager": eager, **contenders}, rounds)
    return [Row(work, "Eager fp32 PyTorch", took["eager"], took[work]) for work in contenders], []


if __name__ == "__main__":
    print_table(*measure(rounds=5))

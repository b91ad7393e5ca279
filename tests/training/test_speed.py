import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from svs.errors import UserError
from svs.training.batches import batches
from svs.training.job import TrainingJob
from svs.training.loop import Trainer
from svs.training.muon import Muon, orthogonalize
from svs.training.recipe import OPTIMIZERS
from svs.training.speedups import should_compile
from tests.models.networks import built, noise
from tests.programs import program
from tests.tiny import tiny

CPU = torch.device("cpu")
LINEAR = torch.nn.Linear(1, 1)


class SyncRecorder(TorchDispatchMode):
    """Records each operation that depends on a tensor's values, and so would synchronise with a GPU."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags):
            self.seen.append(func)
        return func(*args, **kwargs or {})


def first_step(workspace, corpus, *assignments):
    trainer = Trainer(TrainingJob.of(workspace, tiny("model.width=8", *assignments).job, corpus))
    batch = next(batches(trainer.job.sampler, range(4), 0, CPU))
    return trainer.learner, lambda: trainer.learner.step(batch, 0.01, 0)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_training_step_never_synchronises_with_the_device(workspace, corpus, optimizer):
    _, step = first_step(workspace, corpus, f"train.optimizer={optimizer}", "train.average=0.9")
    with SyncRecorder() as syncs:
        step().item()
    assert len(syncs.seen) == 1  # the .item() above


def test_prefetched_batches_match_their_steps(workspace, corpus):
    sampler = TrainingJob.of(workspace, tiny().job, corpus).sampler
    for step, batch in zip(range(7, 11), batches(sampler, range(3), 7, CPU), strict=False):
        assert torch.equal(batch.mixtures, torch.tensor(sampler.batch(step, range(3))[0]))


@pytest.mark.parametrize("shape", [(16, 144), (144, 16)])
def test_orthogonalize_keeps_singular_vectors_and_equalises_singular_values(shape):
    matrices = noise(3, *shape) * torch.logspace(0, -1.5, shape[1])
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    sizes = left.mT @ orthogonalize(matrices) @ right.mT
    torch.testing.assert_close(sizes, torch.eye(16).expand(3, 16, 16), atol=0.35, rtol=0)


def test_muon_matches_pytorch_muon_on_kernels_and_adamw_on_the_rest():
    ours = [noise(*shape).requires_grad_() for shape in [(16, 4, 3, 3), (16,), (2, 16)]]
    theirs = [ours[0].detach().flatten(1).clone(), *(each.detach().clone() for each in ours[1:])]
    optimizers = [
        Muon(ours, lr=0.02, weight_decay=0.5),
        torch.optim.Muon(theirs[:1], lr=0.02, weight_decay=0.5, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(theirs[1:], lr=0.02, weight_decay=0.5),
    ]
    for seed in range(1, 6):
        for weight in ours + theirs:
            weight.grad = noise(weight.numel(), seed=seed).view_as(weight)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours[0].flatten(1), theirs[0], atol=1e-3, rtol=0)  # PyTorch's works in bf16
    torch.testing.assert_close(ours[1:], theirs[1:])


@pytest.mark.parametrize(
    ("steps", "minutes", "compiles"),
    [
        (1000, "null", False),
        (50_000, "null", True),
        ("null", 5, False),
        ("null", 30, True),
        (50_000, 5, False),
    ],
)
def test_auto_compile_is_enabled_only_for_long_trainings(steps, minutes, compiles, monkeypatch):
    settings = tiny(f"train.steps={steps}", f"train.minutes={minutes}").train
    monkeypatch.setenv("CXX", "sh")  # any program that is there
    assert should_compile(settings, CPU, LINEAR) == compiles
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert not should_compile(settings, CPU, LINEAR)
    with pytest.raises(UserError, match="needs no-such-compiler"):
        should_compile(tiny("train.compile=always").train, CPU, LINEAR)


@pytest.mark.parametrize(("capability", "compiles"), [("AVX2", False), ("AVX512", True)])
def test_a_network_that_has_kernels_for_this_processor_is_not_compiled(capability, compiles, monkeypatch):
    program("gcc")  # for the kernels
    monkeypatch.setenv("CXX", "sh")
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    assert should_compile(tiny("train.steps=50000").train, CPU, built("unet-small")) == compiles


@pytest.mark.slow
def test_a_module_that_cannot_be_compiled_runs_eagerly():
    attempts = []

    def failing_compiler(graph, inputs):
        attempts.append(graph)
        raise RuntimeError("no code for this graph")

    assert torch.compile(lambda x: x + 1, backend=failing_compiler)(torch.ones(1)) == 2
    assert attempts


@pytest.mark.slow
def test_a_compiled_step_matches_an_eager_step(workspace, corpus):
    program("g++")
    graphs, weights = torch._dynamo.utils.counters["aot_autograd"], []
    for when in ("never", "always"):
        learner, step = first_step(workspace, corpus, f"train.compile={when}", "train.optimizer=sgd")
        before = graphs["ok"]
        step()
        assert (graphs["ok"] > before) == (when == "always")
        weights.append(learner.model.state_dict())
    torch.testing.assert_close(*weights, atol=1e-5, rtol=1e-4)

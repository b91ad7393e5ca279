"""Every family in every precision. Each check records its figure for the table, and then judges it."""

import copy
import gc
import time
from collections import defaultdict
from functools import cache
from itertools import accumulate
from statistics import fmean, median

import pytest
import torch

from svs.models.factory import families
from svs.separation.backends.selection import agreement_db
from svs.separation.device import DTYPES
from svs.separation.separator import Separator
from svs.settings.layers import with_overrides
from svs.settings.schema import SeparateSettings
from svs.storage.shared_file import SharedFile
from svs.training.batches import Batch
from svs.training.execution import MemoryModel
from svs.training.hardware import measure_speed
from svs.training.loop import Trainer
from svs.training.step_time import step_seconds
from tests.gpu.cases import DEVICE, MODELS, ON_GPU, RATE, STEPS, job_of, settings_of

# As a share of its size. One that has rounded to zero has 1.
MAX_GRADIENT_ERROR = {"fp32": 0.3, "fp16": 0.6, "bf16": 0.8}
FEW_VALUES = 16  # may cancel by chance, so such parameters are judged together
NEGLIGIBLE = 1e-3  # of the median gradient, as is that of a bias before a normalisation
MIN_AGREEMENT_DB = {"fp32": 40, "fp16": 25, "bf16": 15}
# At a tiny size, the kernels' own scratch memory is as large as the tensors.
MEMORY_RANGE = (0.85, 1.15) if ON_GPU else (0.4, 2)


@pytest.fixture(scope="module", params=[(f, p) for f in MODELS for p in DTYPES], ids="-".join)
def case(request):
    if ON_GPU and request.param[1] == "bf16" and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("this card has no bf16")
    return request.param


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("songs")


@pytest.fixture
def record(case, record_property, request):
    record_property("case", case)
    record_property("column", request.node.originalname.split("_")[1])
    return record_property


@pytest.fixture(scope="module")
def trained(case, folder):
    trainer = Trainer(job_of(folder, settings_of(*case)))
    before = loss_on_one_batch(trainer)
    trainer.fit()
    return trainer.job.model.cpu(), before, loss_on_one_batch(trainer)


def batch_of(trainer):
    mixtures, targets = trainer.job.sampler.batch(STEPS, range(trainer.settings.batch_size))
    return Batch(*(torch.from_numpy(each).to(trainer.ranks.device) for each in (mixtures, targets)))


def loss_on_one_batch(trainer):
    batch = batch_of(trainer)
    model = copy.deepcopy(trainer.job.model).to(DEVICE).train()
    with torch.no_grad():
        return trainer.recipe.loss(model, batch.mixtures, batch.targets).item()


def gradients_of(folder, settings):
    trainer = Trainer(job_of(folder, settings))
    learner = trainer.learner
    for _ in range(16):  # fp16's scale begins too high, and halves until nothing overflows
        learner.step(batch_of(trainer), learning_rate=0.0, number=0)
        gradients = {name: weight.grad.cpu() for name, weight in learner.model.named_parameters()}
        if all(gradient.isfinite().all() for gradient in gradients.values()):
            break
    return gradients


@cache
def gradients_on_cpu(folder, family):
    return gradients_of(
        folder, with_overrides(settings_of(family, "fp32", optimizer="sgd"), {"device": "cpu"})
    )


def worst_gradient(found, expected):
    """The largest error of a parameter's gradient over its size, with the parameter's name."""

    def size(gradient):
        return gradient.square().mean().sqrt().nan_to_num(torch.inf).item()

    least = NEGLIGIBLE * median(map(size, expected.values()))
    groups = defaultdict(list)
    for name, gradient in expected.items():
        if size(gradient) > least:
            is_few = gradient.numel() < FEW_VALUES and found[name].any()
            groups["those of few values" if is_few else name].append(name)

    def error(names):
        ours, exact = (torch.cat([each[name].flatten() for name in names]) for each in (found, expected))
        return size(ours - exact) / size(exact)

    return max((error(names), group) for group, names in groups.items())


def test_every_family_has_a_case():
    assert MODELS.keys() == families().keys()


def test_gradients_agree_with_those_of_fp32_on_the_cpu(case, folder, record):
    found = gradients_of(folder, settings_of(*case, optimizer="sgd"))
    error, name = worst_gradient(found, gradients_on_cpu(folder, case[0]))
    record("gradients", f"{error:.1%}")
    assert error < MAX_GRADIENT_ERROR[case[1]], name


def test_loss_falls(record, trained):
    _, before, after = trained
    record("loss", f"{after / before:.2f}")
    assert after < before


def test_resume_goes_on_as_the_unbroken_training_did(case, folder, record, trained, tmp_path):
    checkpoint = SharedFile(tmp_path / "checkpoint.safetensors")
    Trainer(job_of(folder, settings_of(*case)), checkpoint, share=0.5).fit_until()
    resumed = Trainer(job_of(folder, settings_of(*case)), checkpoint)
    assert resumed.state.step == STEPS // 2
    assert resumed.fit().step == STEPS
    _, before, unbroken = trained
    loss = loss_on_one_batch(resumed)
    record("resume", f"{loss / unbroken:.3f}")
    # A GPU adds in no fixed order, so two trainings drift apart.
    assert abs(loss - unbroken) <= (0.25 * (before - unbroken) if ON_GPU else 0)


def test_separating_agrees_with_the_cpu(case, folder, record, trained):
    model = trained[0]
    corpus = job_of(folder, settings_of(*case)).corpus
    song = corpus.mixture(corpus.songs("valid")[0])

    def vocals(device, **settings):
        separator = Separator(copy.deepcopy(model), SeparateSettings(**settings), device)
        return torch.from_numpy(separator.separate(song, RATE)["vocals"])[None, None]

    found = vocals(DEVICE.type, backend="torch", precision=case[1])
    decibels = agreement_db(found, vocals("cpu", backend="eager"), torch.from_numpy(song))
    record("separating", f"{decibels:.0f} dB")
    assert decibels >= MIN_AGREEMENT_DB[case[1]]


def planned(trainer):
    learner = trainer.learner
    return MemoryModel(trainer.job.settings, learner.model, 1, learner.precision, ON_GPU)


def test_memory_is_as_planned(case, folder, record):
    settings = settings_of(*case, batch_size=4, accumulate=2)

    def warm_up():
        trainer = Trainer(job_of(folder, settings))
        for _ in range(2):
            trainer.learner.step(batch_of(trainer), 1e-6, 0)
        return trainer

    if ON_GPU:
        warm_up()  # cuDNN tries its algorithms, and cuBLAS takes its workspace, once
        gc.collect()
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        trainer = warm_up()
        real = torch.cuda.max_memory_allocated() - before
    else:
        with torch.profiler.profile(profile_memory=True) as profile:
            trainer = Trainer(job_of(folder, settings))
            trainer.learner.step(batch_of(trainer), 1e-6, 0)
        events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
        real = max(accumulate(event.nbytes() for event in events if event.name() == "[memory]"))
    ratio = planned(trainer).tensor_peak(trainer.learner.execution.split) / real
    record("memory", f"{ratio:.2f}")
    assert MEMORY_RANGE[0] <= ratio <= MEMORY_RANGE[1]


def test_speed_beside_plain_eager_pytorch(case, folder, record):
    """The times are shown and not judged. Both sides must have trained on the same batch."""
    trainer = Trainer(job_of(folder, settings_of(*case)))
    batch = batch_of(trainer)
    plain = copy.deepcopy(trainer.learner.model).train()
    optimizer = torch.optim.AdamW(plain.parameters(), 1e-6)

    def eager():
        optimizer.zero_grad()
        loss = trainer.recipe.loss(plain, batch.mixtures, batch.targets)
        loss.backward()
        optimizer.step()
        return loss

    def timed(step):
        loss = step().item()
        seconds = []
        for _ in range(3 if ON_GPU else 1):
            started = time.perf_counter()
            step().item()
            seconds.append(time.perf_counter() - started)
        return fmean(seconds), loss

    theirs, their_loss = timed(eager)
    ours, our_loss = timed(lambda: trainer.learner.step(batch, 1e-6, 0))
    execution = trainer.learner.execution
    speed = measure_speed(trainer.ranks.device, execution.precision if ON_GPU else torch.float32)
    estimate = step_seconds(planned(trainer), execution.split, speed, execution.precision, compiles=False)
    record("speed", f"{theirs / ours:.2f}×")
    record("time", f"{estimate / ours:.2f}")
    assert our_loss == pytest.approx(their_loss, rel=0.1)

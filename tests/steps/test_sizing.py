"""`svs plan`, and what its numbers decide."""

import math
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from svs import progress
from svs.launch.definition import example_trainjob
from svs.models.folder import load_model
from svs.runs.estimate import estimate_run
from svs.runs.records import read_runs
from svs.settings.layers import with_overrides
from svs.steps import fit_check, pod_sizes, sizing
from svs.steps.configure import configure
from svs.steps.train import train
from svs.training.hardware import CARDS
from tests.commands import svs
from tests.tiny import TINY, tiny, write_params

NO_SEARCH = ["--set", "search.trials=0"]


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["musdb18", "one-gpu", "musdb18-unet"])
def test_every_gpu_profile_fits_a_t4_an_a100_and_eight_h100s(profile):
    small, middle, large = (
        svs("plan", "--profile", profile, "--gpu", card, "--gpus", count, "--json").json
        for card, count in [("t4", 1), ("a100-40", 1), ("h100", 8)]
    )
    for found in (small, middle, large):
        assert found["fits"]
        assert 0 < found["peak_gpu_gib"] < CARDS[found["device"]].memory_gib
    assert small["step_seconds"] > middle["step_seconds"] > large["step_seconds"]
    assert large["host_gib"] > middle["host_gib"]
    assert large["cpus"] > middle["cpus"]
    assert (small["precision"], middle["precision"]) == ("fp16", "bf16")
    if profile == "one-gpu":
        assert small["hours"] < 24
    if profile == "musdb18":
        assert round(small["parameters"], -6) == 72_000_000
        assert (small["gradient_checkpointing"], middle["gradient_checkpointing"]) == (True, False)


@pytest.mark.parametrize("profile", ["musdb18", "one-gpu"])
def test_a_gpu_profile_asks_for_gpus_and_searches_block_and_depth(profile):
    settings = configure(profile=profile, searching=True).settings
    assert min(settings.distributed.gpus, settings.cluster.search.gpus) >= 1
    assert settings.search.space["model"].keys() == {"block", "depth"}
    assert settings.data.source == "musdb18-hq"


def test_the_plan_says_the_outcome_first_and_that_it_is_an_estimate():
    write_params("search.space={model: {depth: [3, 5, 21]}}")
    shown = svs("plan", "--gpu", "L4").out
    assert shown.startswith("It should fit 1 × l4, and take about")
    assert "These are estimates" in shown
    found = svs("plan", "--json").json
    assert (found["fits"], found["peak_gpu_gib"], found["estimated"]) == (True, None, True)
    assert found["largest_trial"]["parameters"] > found["parameters"]
    assert found["hours"] == found["training_hours"] + found["search_hours"]


def test_an_unknown_card_and_a_number_without_a_card_are_refused():
    assert "Did you mean 'a100-40'?" in svs("plan", "--gpu", "a100_4O", status=2).err
    assert "--gpus needs the kind of card" in svs("plan", "--gpus", 2, *NO_SEARCH, status=2).err


@pytest.mark.parametrize("command", [["run"], ["search"], ["train", "--out", "model"]])
def test_a_run_that_cannot_fit_is_stopped_before_it_prepares_data(workspace, monkeypatch, command):
    monkeypatch.setattr(sizing, "device_memory", lambda device: 2**20)
    write_params()
    assert "does not fit this machine's CPU" in svs(*command, status=2).err
    assert not (workspace.root / "data").exists()
    assert not read_runs(workspace, 1)
    assert not svs("plan", "--json", *NO_SEARCH).json["fits"]


def test_a_gpu_profile_on_a_cpu_says_how_long_it_would_take(caplog):
    fit_check.check_fits(tiny("distributed.gpus=1", "train.steps=1000000000"))
    assert "Without a GPU, this training would take about" in caplog.text
    assert " days." in caplog.text


def test_the_trainjob_asks_for_what_the_plan_gives_unless_the_user_gave_it():
    write_params("distributed.gpus=4", "distributed.gpu_type=a100-40", "search.trials=0")
    planned = svs("plan", "--json").json
    settings = configure().settings
    trainer = example_trainjob(settings)["spec"]["trainer"]
    requests = trainer["resourcesPerNode"]["requests"]
    assert int(requests["cpu"]) == planned["cpus"] >= 8
    assert requests["memory"] == f"{math.ceil(planned['host_gib']) + settings.distributed.shared_memory_gb}Gi"
    assert trainer["env"] == [{"name": "OMP_NUM_THREADS", "value": str(planned["cpus"] // 4)}]
    assert (
        pod_sizes.with_launcher_size(settings).cluster.train.memory
        == f"{math.ceil(planned['launcher_gib'])}Gi"
    )

    own = with_overrides(settings, {"distributed.cpus": 5, "cluster.train.memory": "3Gi"})
    assert example_trainjob(own)["spec"]["trainer"]["resourcesPerNode"]["requests"] == requests | {"cpu": "5"}
    assert pod_sizes.with_launcher_size(own).cluster.train.memory == "3Gi"


def test_without_an_earlier_run_the_dashboards_estimate_is_the_plans():
    write_params("search.trials=0")
    estimate = estimate_run(configure().settings, "local", [])
    assert estimate.runs == 0
    assert estimate.seconds == pytest.approx(svs("plan", "--json").json["hours"] * 3600)


@pytest.mark.parametrize(
    ("name", "gib", "card"),
    [("NVIDIA A100-SXM4-80GB", 79.2, "a100-80"), ("Tesla T4", 14.7, "t4"), ("NVIDIA L40S", 44.5, None)],
)
def test_a_process_that_outlives_a_runs_start_computes_nothing_on_its_gpu(monkeypatch, name, gib, card):
    properties = SimpleNamespace(name=name, total_memory=gib * 2**30)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    monkeypatch.setattr(sizing, "measure_speed", lambda *_: pytest.fail("it measured the GPU"))
    settings = tiny("train.precision=fp16")
    fit_check.check_fits(settings)
    rented = card and tiny("train.precision=fp16", "distributed.gpus=1", f"distributed.gpu_type={card}")
    expected = rented and fit_check.planned_step_seconds(rented, "kfp")
    assert fit_check.planned_step_seconds(settings, "local") == expected


def test_planning_draws_no_random_number():
    before = torch.get_rng_state()
    fit_check.planned_step_seconds(tiny("model.width=5"), "local")
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
def test_a_command_goes_on_with_the_training_that_the_earlier_musdb18_profile_began(workspace, corpus):
    small = [
        "model.block=lstm",
        "model.n_fft=16",
        "model.hop=8",
        "model.band_sizes=[9]",
        "model.seconds=0.01",
    ]
    small += ["model.width=4", "model.mask_expansion=1", "model.loss_windows=[16]", "model.loss_hop=8"]
    small += ["data.sample_rate=8000", "data.channels=1", "distributed.gpus=0", "train.batch_size=2"]
    small += ["train.steps=4", "train.validations=1", "train.checkpoint_seconds=0", *TINY[-4:]]
    small += ["model.overlaps=1", "separate.batch_size=256"]
    earlier = configure(
        profile="musdb18",
        assignments=[*small, "model.depth=12", "model.head_width=64", "train.accumulate=64"],
    ).settings

    def stop(fraction, detail):
        if detail.startswith("step 2,"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.listening(stop):
        train(workspace, earlier, corpus.version, Path("model"))
    command = ["train", "--profile", "musdb18", "--data", corpus.version[:8], "--out", "model"]
    command += [word for assignment in small for word in ("--set", assignment)]
    assert "resumes from step 2" in svs(*command).err
    assert load_model(Path("model")).config.depth == 12
    svs(*command)
    assert load_model(Path("model")).config.depth == 6

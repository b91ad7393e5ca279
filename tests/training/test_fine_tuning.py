"""A training that starts from a trained model."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import soundfile
import torch
from kfp import dsl

from components.evaluate import evaluate
from svs.compat.stored_settings import read_stored_settings
from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import load_model, model_digest, save_model
from svs.models.provenance import FineTuning, Provenance
from svs.registry.gate.result import TrackPair
from svs.registry.gate.verdict import judge_fine_tuning
from svs.registry.versions import get_version
from svs.runs.outcome import describe_run
from svs.runs.plan import plan_run
from svs.runs.records import create_run, end_run, read_runs
from svs.runs.step_context import StepContext
from svs.settings.layers import with_overrides
from svs.settings.schema import fingerprint
from svs.steps import search as search_step
from svs.steps.configure import configure
from svs.steps.train import train
from svs.tracking.mlflow_runs import client
from svs.training.checkpoint import checkpoint_file
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.job import TrainingJob, initial_model
from svs.training.loop import Trainer
from svs.training.lora import merge_adapters, with_adapters
from tests.commands import svs
from tests.interruptions import stopping_at_step
from tests.search.rungs import search_in_this_process
from tests.server_process import listening
from tests.songs import FOUR_STEMS, RATE, song, write_source
from tests.tiny import tiny, write_params

ROOT = Path(__file__).parents[2]
MONO = Signature(sample_rate=RATE, channels=1, stems=["vocals"])
ROFORMER = {"family": "mel-band-roformer", "width": 16, "depth": 1, "mel_bands": 4, "loss_windows": [256]}


def tuning(*assignments):
    short = ["train.steps=4", "fine_tune.batch_size=2", "train.checkpoint_seconds=0"]
    return tiny("train.init=start", *short, *assignments)


def fit(workspace, corpus, model, *assignments):
    settings = with_fine_tuning_recipe(tuning(*assignments), model).job
    return Trainer(TrainingJob.of(workspace, settings, corpus, model)).fit()


@pytest.fixture
def start(workspace, corpus):
    """A half-trained model, in the folder `start`."""
    job = TrainingJob.of(workspace, tiny("train.learning_rate=0.02", "train.validations=1").job, corpus)
    Trainer(job).fit()
    job.model.provenance = Provenance(licence="CC BY-NC 4.0", settings={"train": {"loss": "waveform-l1"}})
    save_model(job.model, Path("start"))
    return job.model


def recipe(**arguments):
    return with_fine_tuning_recipe(configure(flags={"train.init": "start"}, **arguments).settings).train


def test_the_defaults_of_svs_init_and_a_profile_do_not_replace_the_recipe():
    svs("init")
    for found in (recipe(), recipe(profile="cpu")):
        assert (found.learning_rate, found.optimizer, found.loss) == (1e-5, "adamw", "native")
        assert (found.accumulate, found.augment.speed) == (found.batch_size, 0)
    assert recipe(profile="cpu").minutes == 31


@pytest.mark.parametrize(
    ("file", "assignments", "rate"),
    [
        ("", ["train.learning_rate=0.008"], 0.008),
        ("train: {learning_rate: 0.002}", [], 0.002),
        ("{train: {learning_rate: 0.002}, fine_tune: {learning_rate: 0.00001}}", [], 0.002),
        ("{train: {learning_rate: 0.002}, fine_tune: {learning_rate: 0.003}}", [], 0.003),
        ("fine_tune: {learning_rate: 0.003}", ["train.learning_rate=0.004"], 0.004),
        ("", ["fine_tune.learning_rate=0.003", "train.learning_rate=0.004"], 0.003),
    ],
)
def test_the_users_own_settings_win(file, assignments, rate):
    Path("params.yaml").write_text(file)
    assert recipe(assignments=assignments).learning_rate == rate


def test_settings_that_format_1_stored_keep_their_changed_recipe():
    later = {"fine_tune": True, "cache_salt": True, "train": {"keep": True, "augment": {"mono"}}}
    stored = tiny("train.learning_rate=0.0005", "train.augment.speed=0.8").model_dump(exclude=later)
    found = read_stored_settings(stored).fine_tune
    assert (found.learning_rate, found.optimizer, found.augment.speed) == (0.0005, "adamw", 0)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("stems=[drums]", "there is no 'drums'"),
        ("data.sample_rate=16000", "has 8000, and fine-tuning cannot change that to 16000"),
        ("data.channels=2", "data.channels: the starting model has 1"),
    ],
)
def test_what_the_starting_model_cannot_give_is_refused(corpus, assignment, message):
    model = build_model(tiny().model, MONO)
    assert initial_model(tuning("stems=[all]", "data.sample_rate=8000").job, corpus, model) is model
    with pytest.raises(UserError, match=message):
        initial_model(tuning(assignment).job, corpus, model)


def test_it_improves_with_frozen_statistics_and_records_its_start(workspace, corpus, start):
    trained = train(workspace, tuning("fine_tune.learning_rate=0.002"), corpus.version, Path("tuned"))
    tuned = load_model(Path("tuned"))
    assert trained.valid_sdr > trained.start_sdr
    assert tuned.provenance.curves.valid_sdr[0] == [0, trained.start_sdr]
    assert tuned.provenance.fine_tuning.start_digest == model_digest(start) != model_digest(tuned)
    assert (tuned.provenance.licence, tuned.provenance.settings["train"]["loss"]) == (
        "CC BY-NC 4.0",
        "waveform-l1",
    )
    assert any("running_mean" in name for name, _ in start.named_buffers())
    torch.testing.assert_close(dict(tuned.named_buffers()), dict(start.named_buffers()), rtol=0, atol=0)


@pytest.mark.parametrize(("rate", "diverges"), [(3, False), (1e30, True)])
def test_a_bad_rate_gives_the_starting_model_and_says_so(workspace, corpus, start, caplog, rate, diverges):
    for reused in (False, True):
        caplog.clear()
        trained = train(workspace, tuning(f"fine_tune.learning_rate={rate}"), corpus.version, Path("tuned"))
        assert (trained.valid_sdr, trained.best_step, trained.reused) == (trained.start_sdr, 0, reused)
        assert model_digest(load_model(Path("tuned"))) == model_digest(start)
        assert "the result is the starting model" in caplog.text
        assert ("diverged at step" in caplog.text) == diverges


def test_a_fine_tuning_that_format_1_left_stopped_resumes_by_its_own_recipe(workspace, corpus, start, caplog):
    settings = tiny("train.init=start", "train.steps=4", "train.checkpoint_seconds=0")
    old_recipe = settings.train.model_dump(
        exclude={"init", "teacher", "checkpoint_seconds", "compile", "keep", "gradient_checkpointing"}
    )
    del old_recipe["augment"]["mono"]
    key = fingerprint(corpus.version, model_digest(start), 0, old_recipe, 0.25)
    job = TrainingJob.of(workspace, with_overrides(settings, {"train.init": None}).job, corpus, start)
    with stopping_at_step(1):
        Trainer(job, checkpoint_file(workspace, key)).fit()
    caplog.set_level("INFO", "svs")
    trained = train(workspace, settings, corpus.version, Path("tuned"))
    assert (trained.key, "resumes from step 1" in caplog.text) == (key, True)
    assert trained.valid_sdr >= trained.start_sdr
    assert load_model(Path("tuned")).provenance.settings["train"]["optimizer"] == "muon"


@pytest.mark.parametrize("section", [ROFORMER, {"family": "scnet"}, {"family": "mdx23c"}, tiny().model])
def test_merged_adapters_compute_what_the_adapters_did(section):
    plain = build_model(section, MONO).eval()
    adapted, mixture = with_adapters(plain, 2), torch.randn(1, 1, plain.chunk_samples)
    before = plain(mixture)
    torch.testing.assert_close(adapted(mixture), before)
    for parameter in adapted.parameters():
        if parameter.requires_grad:
            torch.nn.init.normal_(parameter, std=0.1)
    merged = merge_adapters(adapted, plain)(mixture)
    torch.testing.assert_close(merged, adapted(mixture))
    assert not torch.allclose(merged, before)


def test_adapters_give_a_low_rank_change_and_checkpointing_changes_nothing(workspace, corpus):
    def change(*assignments):
        torch.manual_seed(0)
        model = build_model(ROFORMER | {"seconds": 0.25, "training_seconds": 0.125}, MONO)
        before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
        assert TrainingJob.of(workspace, tuning().job, corpus, model).sampler.length == RATE // 8
        fit(workspace, corpus, model, "fine_tune.learning_rate=0.01", "fine_tune.lora_rank=2", *assignments)
        return {name: tensor - before[name] for name, tensor in model.state_dict().items()}

    changes = change()
    ranks = {
        int(torch.linalg.matrix_rank(each, atol=1e-5)) for name, each in changes.items() if "qkv" in name
    }
    assert ranks == {2}
    assert not any(each.any() for each in changes.values() if each.ndim == 1)
    torch.testing.assert_close(change("fine_tune.gradient_checkpointing=true"), changes)


def test_a_stopped_training_of_adapters_resumes_exactly(workspace, corpus, start):
    given = ["fine_tune.learning_rate=0.005", "fine_tune.lora_rank=1"]
    with stopping_at_step(3):
        train(workspace, tuning(*given), corpus.version, Path("tuned"))
    assert train(workspace, tuning(*given), corpus.version, Path("tuned")).best_step
    fit(workspace, corpus, start, *given)
    assert model_digest(load_model(Path("tuned"))) == model_digest(start)


def test_the_search_tunes_the_recipe(workspace, corpus, start, monkeypatch):
    search_in_this_process(monkeypatch, corpus)
    assert search_step.search(workspace, tuning(), corpus.version) is None
    space = "search.space.fine_tune.learning_rate=[0.002, 1e-9]"
    settings = tuning(space, "search.steps=2", "search.validations=1")
    found = search_step.search(workspace, settings, corpus.version)
    assert (len(found.trials), found.best_params) == (2, {"fine_tune.learning_rate": 0.002})
    assert search_step.search(workspace, settings, corpus.version) == found
    train(workspace, settings, corpus.version, Path("tuned"), found)
    assert load_model(Path("tuned")).provenance.settings["train"]["learning_rate"] == 0.002


@pytest.mark.parametrize(
    ("gains", "best_step", "words"),
    [
        ([0.5, 0.4, 0.6, 0.3, 0.5, 0.7], 9, "The tuned model beats the starting model"),
        ([0.5, -0.4, 0.6, -0.3, 0.1, -0.2], 9, "could be luck"),
        ([-0.5, -0.4, -0.6], 9, "does worse than the starting model"),
        ([0.5], 9, "too few songs"),
        ([0.0] * 6, 0, "improved nothing"),
    ],
)
def test_the_verdict_pairs_the_songs(gains, best_step, words):
    verdict = verdict_on(gains, best_step)
    assert words in verdict.summary.partition(". ")[0]
    assert (verdict.better, verdict.songs) == ("beats" in words, len(gains))


def test_the_verdict_counts_groups_and_allows_for_songs_that_chose_the_weights():
    gains = [0.5, 0.0, 0.6, 0.3]  # p is 0.039
    verdict = verdict_on(gains, 9)
    assert (verdict.better, verdict.gain_db) == (True, pytest.approx(0.35))
    assert not verdict_on(gains, 9, chose_challenger=True).better
    assert "too few songs" in verdict_on(gains, 9, group="one singer").summary


def verdict_on(gains, best_step, **facts):
    pairs = [(None, None), *((3.0 * i + gain, 3.0 * i) for i, gain in enumerate(gains))]  # one instrumental
    tracks = [
        TrackPair(name=str(i), challenger={"vocals": tuned}, baseline={"vocals": start}, **facts)
        for i, (tuned, start) in enumerate(pairs)
    ]
    record = FineTuning(start_digest="abc", start_sdr=5.0, best_step=best_step)
    return judge_fine_tuning(record, tracks, "vocals", 0.05, synthetic=False)


def test_a_schedule_starts_from_the_champion_of_that_night(workspace):
    def night(start):
        settings = tiny(f"train.init={start}")
        step = StepContext(workspace, settings, "prepare", create_run(workspace, settings, "anna", "."))
        planned = plan_run(step, "nightly", "the same data", synthetic=False)
        end_run(workspace, step.run_id, "succeeded")
        return "skipped" if step.skip else planned.train.init

    mlflow = client(workspace)
    mlflow.create_registered_model("svs")
    for version in ("1", "2"):
        mlflow.create_model_version("svs", str(Path.cwd()))
        mlflow.set_registered_model_alias("svs", "champion", version)
        assert [night("champion"), night("champion")] == [version, "skipped"]
        save_model(build_model(tiny().model, MONO), Path("folder"))
        assert [night("folder"), night("folder")] == ["folder", "skipped"]


@pytest.mark.slow
def test_two_processes_train_adapters_and_survive_divergence(corpus, start):
    write_params(f"data.source={corpus.version}", "fine_tune.lora_rank=1", "train.steps=4")
    command = ["train", "--init", "start", "--nproc", 2, "--out", "tuned", "--json"]
    trained = svs(*command, "--set", "train.learning_rate=1e30").json
    assert (trained["world_size"], trained["best_step"], bool(trained["diverged"])) == (2, 0, True)
    assert model_digest(load_model(Path("tuned"))) == model_digest(start)


def test_the_progress_of_its_evaluate_step_never_falls(workspace, corpus, start, monkeypatch):
    settings = tuning("train.steps=20", "fine_tune.learning_rate=0.01", "evaluate.engine=fast")
    train(workspace, settings, corpus.version, Path("tuned"))
    reported = []
    monkeypatch.setattr(StepContext, "report", lambda _, *progress: reported.append(progress))
    outputs = dsl.Artifact(uri="scores"), dsl.HTML(uri="report.html"), dsl.Metrics(uri="metrics")
    evaluate.python_func(settings.model_dump_json(), corpus.version, dsl.Model(uri="tuned"), *outputs)
    fractions, details = zip(*reported, strict=True)
    assert "the starting model" in details[-1]
    assert list(fractions) == sorted(fractions)


@pytest.mark.slow
def test_every_command_of_the_guide_runs(workspace, real_data):
    shutil.copy(real_data / "pretrained/mel_band_roformer/model.ckpt", "published.ckpt")
    shutil.copy(real_data / "pretrained/mel_band_roformer/config.yaml", "published.yaml")
    audio = {"rate": 44_100, "channels": 2, "seconds": 1.0}
    write_source(Path("stems"), train=3, valid=6, test=1, stems=FOUR_STEMS, **audio)
    soundfile.write("song.wav", sum(song(99, **audio).values()).T, 44_100)
    cheap = ["evaluate.engine=fast", "evaluate.examples=0", "separate.backend=eager", "gate.time_budget=null"]
    cheap += ["separate.overlap=0", "train.validations=1"]
    write_params(*cheap, "fine_tune.learning_rate=0.01", "fine_tune.batch_size=1", "search.trials=1")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guides/fine-tune.md").read_text(), re.DOTALL)
    printed = ""
    for line in "".join(blocks).replace("\\\n", "").splitlines():
        small = (
            line.replace("steps=2000", "steps=40")
            .replace("rank=16", "rank=2")
            .replace("trials 3", "trials 2")
        )
        program, *arguments = shlex.split(small, comments=True)
        if arguments[0] == "serve":
            with listening(["serve"]) as server, Path("song.wav").open("rb") as file:
                assert server.post("/v1/separate", files={"file": file}).status_code == 200
        elif program == "svs":
            printed += svs(*arguments).out

    [run] = read_runs(workspace, 9)
    assert "The tuned model beats the starting model" in printed
    assert run.result("evaluate")["fine_tuning"]["summary"] in describe_run(run)
    lineage = get_version(workspace, "svs", run.result("register")["version"]).lineage
    assert lineage.start_digest == model_digest(load_model(Path("published")))

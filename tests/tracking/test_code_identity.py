"""Every cache knows the code that filled it, and an upgrade loses no work that can go on."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

import svs as package
from svs import progress
from svs.data.format_cache import convert_songs
from svs.data.ingest import decoded_cache
from svs.models.factory import build_without_weights
from svs.runs.plan import pipeline_code, plan_run
from svs.runs.records import create_run, end_run
from svs.runs.step_context import StepContext, parse_settings
from svs.settings.schema import fingerprint
from svs.steps import search as search_step
from svs.steps.evaluate import evaluate
from svs.steps.prepare import prepare
from svs.steps.train import train
from svs.tracking.code_identity import _essence, code_identity, salted_caches
from svs.training.job import training_code
from tests.commands import svs
from tests.interruptions import stopping_at_step
from tests.search.rungs import search_in_this_process
from tests.songs import write_source
from tests.source_edits import editable_source, forget_identities
from tests.tiny import tiny, write_params

SHORT = ["train.steps=4", "train.validations=1", "train.checkpoint_seconds=0"]


@pytest.fixture
def edit(tmp_path):
    with editable_source(tmp_path / "source") as edit:
        yield edit


def identities():
    return {
        "training": training_code(build_without_weights(tiny().model), tiny().train),
        "scoring": code_identity("svs.evaluation.scoring"),
        "decoding": code_identity("svs.data.ingest.decoded_cache"),
    }


@pytest.mark.parametrize(
    ("file", "changed"),
    [
        ("training/losses.py", {"training"}),
        ("models/blocks.py", {"training"}),
        ("evaluation/metrics/sdr.py", {"training", "scoring"}),
        ("evaluation/metrics/whole_track.py", {"scoring"}),
        ("data/ingest/decode.py", {"decoding"}),
        ("models/families/dgru.py", set()),
        ("separation/backends/openvino_runtime.py", set()),
    ],
)
def test_an_edit_changes_the_identity_of_the_code_that_imports_it(edit, file, changed):
    before = identities()
    edit(file)
    assert {name for name, identity in identities().items() if identity != before[name]} == changed


def test_comments_docstrings_and_the_dashboard_do_not_count(edit, tmp_path):
    before, losses = pipeline_code(), tmp_path / "source/svs/training/losses.py"
    losses.write_text(losses.read_text().replace('"""', '"""Reworded. ', 1))
    edit("training/losses.py", "# a comment")
    edit("dashboard/app.py")
    assert pipeline_code() == before


SOURCE = """
def scale(x: float, by=2) -> float:
    log.info("Scaling %s", x)
    if x < 0:
        raise UserError(f"{x} is negative.")
    return f"{x * by:.{by}f}"
"""


def essence(source):
    return fingerprint(_essence(ast.parse(source), set()))


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("Scaling", "Multiplying", False),
        ("is negative", "is below zero", False),
        ("float", "int", False),
        ("by=2", "by=2.0", True),
        ("x < 0", "x <= 0", True),
        ("UserError", "DivergedError", True),
        (":.{by}f", ":.{by}g", True),
    ],
)
def test_only_what_can_change_a_result_counts(old, new, counts):
    assert (essence(SOURCE.replace(old, new)) != essence(SOURCE)) == counts


def test_every_version_of_python_gives_the_same_identity():
    assert essence(SOURCE) == "d5162b3d6652fd6b"


def test_the_release_of_a_numerical_library_counts():
    before = identities()["training"]
    forget_identities()
    with mock.patch("svs.tracking.code_identity._library_version", return_value="0.1"):
        assert identities()["training"] != before
    forget_identities()


def test_a_finished_training_is_repeated_by_new_code_and_a_stopped_one_resumes(
    workspace, corpus, edit, caplog
):
    def trained(*assignments):
        return train(workspace, tiny(*SHORT, *assignments), corpus.version, Path("model"))

    first = trained()
    edit("training/losses.py")
    with stopping_at_step(2):
        trained()
    edit("training/learner.py")
    assert not trained().reused
    assert "The first 2 steps of this training were taken by other code" in caplog.text
    assert (again := trained()).reused
    assert again.key != first.key

    with stopping_at_step(3):
        trained("cache_salt=fresh")
    steps = []
    with progress.listening(lambda fraction, detail: steps.append(detail.partition(",")[0])):
        trained("cache_salt=fresh")
    assert steps == ["step 4"]
    [garbage] = svs("gc", "--json").json["garbage"]
    assert len(garbage["paths"]) == 3


def test_a_resumed_run_keeps_the_training_that_it_had_finished(workspace, corpus, edit, monkeypatch):
    def is_reused(run_id):
        monkeypatch.setenv("SVS_RUN_ID", run_id)
        return train(workspace, tiny(*SHORT), corpus.version, Path("model")).reused

    is_reused("stopped")
    edit("training/losses.py")
    assert (is_reused("stopped"), is_reused("another")) == (True, False)


@pytest.mark.slow
def test_new_code_begins_a_new_study_unless_the_old_one_has_work_left(workspace, corpus, edit, monkeypatch):
    def searched(*assignments):
        settings = tiny(*SHORT, "search.trials=1", "search.steps=1", "search.validations=1", *assignments)
        return search_step.search(workspace, settings, corpus.version)

    search_in_this_process(monkeypatch, corpus)
    first = searched()
    with stopping_at_step(2):
        train(workspace, tiny(*SHORT), corpus.version, Path("model"), first)
    edit("training/losses.py")
    assert searched() == first
    train(workspace, tiny(*SHORT), corpus.version, Path("model"), first)
    assert searched() == first

    edit("training/learner.py")
    second = searched()
    assert len({first.study, second.study, searched("cache_salt=fresh").study}) == 3
    edit("training/recipe.py")
    extended = searched("search.trials=2")
    assert extended.study in (first.study, second.study)
    assert len(extended.trials) == 2


def test_songs_are_decoded_and_converted_again_by_new_code_or_a_fresh_run(workspace, corpus, edit):
    def work():
        with mock.patch.object(decoded_cache, "decode", wraps=decoded_cache.decode) as decode:
            assert prepare(workspace, tiny("data.source=stems")).version == corpus.version
        convert_songs(workspace, corpus, corpus.songs("test"), 16_000, 1)
        return decode.call_count, len(list(workspace.root.glob("cache/*hz-*ch")))

    assert work() == (0, 1)
    edit("audio/convert.py")
    assert work() == (10, 2)
    with salted_caches("fresh"):
        assert work() == (10, 3)


@pytest.mark.slow
def test_scores_and_graphs_are_made_again_by_new_code(workspace, corpus, edit):
    settings = tiny(*SHORT, "evaluate.engine=fast", "evaluate.examples=0", "separate.backend=openvino")
    train(workspace, settings, corpus.version, Path("model"))

    def stored():
        evaluate(workspace, settings, corpus.version, Path("scores"), model="model")
        kinds = ["evaluation/scores", "evaluation/bounds", "compiled"]
        return [len(list(workspace.root.glob(f"cache/{kind}/*"))) for kind in kinds]

    assert stored() == stored() == [2, 2, 1]
    edit("models/families/unet.py")
    assert stored() == [4, 2, 2]
    edit("evaluation/metrics/whole_track.py")
    assert stored() == [6, 4, 2]


def test_new_code_is_news_to_a_schedule_and_to_the_cache_of_kfp(workspace, edit):
    def planned():
        step = StepContext(workspace, tiny(), "prepare", create_run(workspace, tiny(), "anna", "."))
        argument = step.planned_argument(plan_run(step, "nightly", "the same data", synthetic=False))
        end_run(workspace, step.run_id, "succeeded")
        assert parse_settings(argument) == tiny()
        return bool(step.skip), argument

    (_, first), second = planned(), planned()
    edit("models/families/dgru.py")
    skipped, third = planned()
    assert (second, skipped) == ((True, first), False)
    assert third != first


@pytest.mark.parametrize("command", [["run", "--detach"], ["pipeline", "submit"]])
def test_each_fresh_run_has_a_salt_of_its_own(command):
    with mock.patch("svs.launch.runs.start_run", side_effect=package.UserError("Stop.")) as start:
        for flags in ([], ["--fresh"], ["--fresh"]):
            svs(*command, *flags, status=2)
    plain, *fresh = (call.args[1].cache_salt for call in start.call_args_list)
    assert (plain, len({None, *fresh})) == (None, 3)


@pytest.mark.slow
def test_after_a_fix_to_a_loss_the_command_gives_the_new_result():
    def trained():
        command = [sys.executable, "-m", "svs", "train", "--data", "stems", "--out", "model", "--json"]
        environment = os.environ | {"PYTHONPATH": str(Path("source").resolve())}
        return json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)

    write_params(*SHORT)
    write_source(Path("stems"))
    shutil.copytree(Path(package.__file__).parent, "source/svs")
    before, losses = trained(), Path("source/svs/training/losses.py")
    losses.write_text(losses.read_text().replace("staticmethod(l1_loss)", "staticmethod(mse_loss)"))
    assert trained()["valid_sdr"] != before["valid_sdr"]

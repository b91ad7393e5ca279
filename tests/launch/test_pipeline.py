"""The real pipeline, through `kfp.local`, on tiny songs."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import svs as package
from svs.launch.definition import pipeline_arguments
from svs.launch.runs import get_run
from svs.runs.step_context import parse_settings
from tests.commands import svs
from tests.songs import FOUR_STEMS, song, write_source
from tests.tiny import tiny, write_params

ROOT = Path(__file__).parents[2]
CONVERGES = ["train.steps=80", "train.learning_rate=0.02", "search.trials=2"]


@pytest.mark.slow
def test_a_run_promotes_its_model_and_a_poor_second_one_is_refused(monkeypatch, tmp_path):
    # kfp.local rewrites "python3" and "{{$}}" in arguments, and quotes nothing.
    source = write_source(Path("python3 {{$}} 'stems'"))
    monkeypatch.setenv("SVS_WORKSPACE", str(tmp_path / "python3 work space"))
    write_params(*CONVERGES, "separate.backend=auto")
    first = package.Project().run(data=source).model_dump(mode="json")
    assert (first["promoted"], first["name"], first["model_version"]) == (True, "svs", 1)
    assert set(first["best_params"]) == {"model.block", "model.depth"}
    assert first["scores"]["vocals"]["SDR"] > 8
    assert "test song 0" in Path(first["report"]).read_text()

    changes = ["train.learning_rate=1e-9", "search.trials=0", "ensemble.offer=true"]
    poor = svs("run", "--data", source, *(f"--set={change}" for change in changes))
    # A small weight for it may gain a trifle on the songs that chose the weights.
    assert "No ensemble was offered. It would gain" in poor.out or "Version 3 was refused" in poor.out
    assert "svs version 2" in poor.out
    assert "Version 2 was refused because it does worse than version 1" in poor.out

    parts = song(99)
    champion = package.load("champion")
    vocals = champion.separate(parts["vocals"] + parts["accompaniment"], 8000)["vocals"]
    assert champion.model.provenance.search.best_params == first["best_params"]
    assert np.square(vocals - parts["vocals"]).sum() < 0.2 * np.square(parts["vocals"]).sum()


def test_a_failed_run_reports_the_step_and_the_cause(workspace):
    failed = svs("run", "--data", "nowhere", status=2)
    assert "The prepare step failed." in failed.err
    assert "nowhere" in failed.err
    assert "Traceback" not in failed.err
    [run] = svs("runs", "list", "--json").json
    assert (run["state"], list(run["steps"])) == ("failed", ["prepare"])
    assert "nowhere" in svs("runs", "logs", run["id"]).out


def test_braces_in_settings_reach_the_steps_unchanged():
    settings = tiny("""data.licence='{{$.x}} "a" \\'""")
    argument = pipeline_arguments(settings)["settings"]
    assert "{{" not in argument
    assert parse_settings(argument) == settings


@pytest.mark.slow
def test_four_stems_go_from_prepare_to_promote_and_a_rerun_skips_it_all(workspace):
    larger = ["train.steps=300", "model.n_fft=256", "model.width=8"]
    write_params(*CONVERGES, *larger, "stems=[all]", "evaluate.engine=fast")
    source = write_source(Path("stems"), stems=FOUR_STEMS, channels=2)
    first, again = (svs("run", "--data", source, "--json").json for _ in range(2))
    assert set(first["scores"]) == {*FOUR_STEMS, "accompaniment"}
    assert first["promoted"]
    same = ["data_version", "best_params", "model_version", "scores", "champion"]
    assert [again[key] for key in same] == [first[key] for key in same]
    assert get_run(workspace, again["run_id"]).result("train")["reused"]


@pytest.mark.slow
def test_dvc_repro_runs_the_steps_and_a_training_setting_decodes_nothing_again(workspace):
    def dvc(*arguments):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(
            ["dvc", *arguments], env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def decoded():
        """The mtime of each song's cache record, which decoding rewrites."""
        return {path: path.stat().st_mtime_ns for path in workspace.root.glob("cache/decoded/recordings/*")}

    shutil.copy(ROOT / "dvc.yaml", ".")
    source = f"data.source={write_source(Path('stems'))}"
    write_params(source)
    dvc("init", "--no-scm")
    dvc("repro")
    scores = json.loads(Path("experiment/metrics.json").read_text())
    first = decoded()
    assert len(first) == 10
    assert f"{scores['test']['vocals']['SDR']:.3f}"[:-1] in dvc("metrics", "show", "--json")
    assert "experiment/valid_sdr.json" in dvc("plots", "show", "--json")

    write_params(source, "train.steps=20")
    dvc("repro")
    assert decoded() == first
    assert json.loads(Path("experiment/metrics.json").read_text()) != scores

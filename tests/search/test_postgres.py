"""Workers that share a study on Postgres, a bucket and an MLflow server, and nothing else."""

import os
import shutil
import subprocess
import time
from unittest import mock

import pytest

from svs.processes import python_module
from svs.search.study import Study
from svs.steps.prepare import prepare
from svs.storage import bucket
from svs.tracking.mlflow_runs import client
from svs.training.checkpoint import checkpoint_file, stored_state
from tests.cluster.services import services, wait_for
from tests.songs import write_source
from tests.tiny import tiny

STEPS, TRIALS = 60, 4


@pytest.mark.slow
def test_a_killed_worker_and_ten_seconds_without_postgres_lose_no_trial(workspace, tmp_path):
    budget = [f"search.steps={STEPS}", f"search.trials={TRIALS}", f"search.startup_trials={TRIALS}"]
    settings = tiny(
        f"data.source={write_source(tmp_path / 'stems')}", *budget, "train.checkpoint_seconds=0.1"
    )
    with services() as shared, mock.patch.dict(os.environ, shared.environment):
        version = prepare(workspace, settings).version
        study = Study.open(workspace, settings.study, version)

        def start(name):
            shutil.copytree(workspace.root, name, symlinks=True)
            command = [*python_module("svs.search"), version, study.settings.model_dump_json(), study.name]
            return subprocess.Popen(command, env=os.environ | {"SVS_WORKSPACE": name}, stdin=subprocess.PIPE)

        def checkpoints():
            return bucket.list_files(f"{workspace.bucket}/checkpoints")

        with start("doomed") as doomed:
            (file,) = wait_for(checkpoints, "a checkpoint")
            doomed.kill()
        saved = stored_state(checkpoint_file(workspace, file.name.removesuffix(".safetensors")))

        with start("one") as one, start("two") as two:
            before = wait_for(study.finished, "a finished trial")
            shared.postgres.stop()
            time.sleep(10)
            shared.postgres.start()
            assert (one.wait(), two.wait()) == (0, 0)

        after = study.finished()
        assert [trial.state for trial in after] == ["complete"] * TRIALS
        assert len({str(trial.params) for trial in after}) == TRIALS
        assert all(trial in after for trial in before)
        assert checkpoints() == []

        lost = study.optuna.trials[0]
        assert lost.user_attrs["deaths"] >= 1
        logged = [p.step for p in client(workspace).get_metric_history(lost.user_attrs["run_id"], "loss")]
        assert 0 < saved.step < STEPS == max(logged)
        assert all(logged.count(step) == 1 for step in logged if step <= saved.step), "it began again"

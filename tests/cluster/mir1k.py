"""The rehearsal at full size, on real recordings. No suite collects this file, so run it by name:

SVS_TEST_DATA=DIR SVS_TEST_SCHEMAS=DIR pytest tests/cluster/mir1k.py
"""

import signal
import time

import numpy as np
import soundfile

from svs.launch.runs import get_run
from svs.runs.outcome import outcome_of
from svs.storage import bucket
from tests.commands import svs
from tests.serving.live_server import decoded, encoded

SETTINGS = [
    "search.trials=0",
    "model.depth=5",
    "train.steps=1000",
    "distributed.nodes=2",
    "evaluate.engine=fast",
]
OUTAGE_SECONDS = 200  # about that of a control plane's upgrade, and longer than a call waits for the bucket


def test_two_nodes_take_mir1k_from_the_bucket_to_the_predictor(cluster, real_data, workspace, capsys):
    def show(figures):
        with capsys.disabled():
            print(f"\n{figures}")

    source = cluster.upload(real_data / "mir1k")
    cluster.plane.suspend_cleanup(False)
    options = [f"--set={assignment}" for assignment in SETTINGS]
    run_id = svs("pipeline", "submit", "--data", source, *options, "--json").json["run_id"]

    cluster.wait_for(lambda: bucket.list_files(f"{workspace.bucket}/checkpoints"), "the first checkpoint")
    first, lost = cluster.nodes()
    lost.signal_all(signal.SIGKILL)
    cluster.wait_for(lambda: first not in cluster.nodes() and len(cluster.nodes()) == 2, "two new nodes")
    nodes = cluster.nodes()
    cluster.wait_for(lambda: "%  step" in nodes[0].log, "a step after the lost node")
    assert "This training resumes from step" in nodes[0].log

    with cluster.services.storage.stopped():
        cluster.wait_for(lambda: "Waiting for the bucket" in nodes[0].log, "a failed upload")
        reports = nodes[0].log.count("%  step")
        with cluster.plane.api_server_stopped():
            time.sleep(OUTAGE_SECONDS)
        assert "The bucket does not answer, so step" in nodes[0].log
        assert nodes[0].log.count("%  step") > reports
        cluster.wait_for(lambda: "answers again" in cluster.steps("train")[0].log, "the API server's return")
        time.sleep(10)  # for the step to follow the nodes without a store
    cluster.driver.wait()

    run = get_run(workspace, run_id)
    assert run.is_complete, run.error
    outcome, calls = outcome_of(run), cluster.plane.calls()
    scores, trained = outcome.scores["vocals"], run.result("train")
    show(f"GNSDR {scores['GNSDR']:.2f} dB and SDR {scores['SDR']:.2f} dB on the {outcome.split} split.")
    show(f"{trained['steps']} steps on {trained['world_size']} nodes. The run took {run.seconds:.0f} s.")
    assert (outcome.promoted, outcome.split, trained["world_size"]) == (True, "test", 2)
    assert scores["GNSDR"] >= 7
    assert (len(cluster.steps("train")), [node.exit_code for node in nodes]) == (1, [0, 0])
    assert calls.count(("svs-pipeline", "create", "trainjobs", 201)) == 2  # the second for the lost node
    folders = {file.name.partition("/")[0] for file in bucket.list_files(workspace.bucket)}
    assert folders == {"checkpoints", "data", "pipelines"}
    assert ("svs-cleanup", "list", "trainjobs", 200) in calls
    assert ([call for call in calls if call[3] == 403], cluster.plane.items("trainjobs")) == ([], [])

    clip = min((real_data / "mir1k" / "test").iterdir())
    (vocals, rate), (rest, _) = (
        soundfile.read(clip / f"{stem}.flac") for stem in ("vocals", "accompaniment")
    )
    with cluster.predictor() as client:
        reply = client.separate(encoded((vocals + rest)[None], rate), stem="vocals")
    sdr = 10 * np.log10(np.square(vocals).sum() / np.square(decoded(reply.content)[0] - vocals).sum())
    show(f"The predictor's version {reply.headers['X-Model-Version']} gives {clip.name} {sdr:.2f} dB.")
    assert int(reply.headers["X-Model-Version"]) == outcome.model_version
    assert sdr > 3  # that of the mixture at its best volume

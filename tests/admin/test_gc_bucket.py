import secrets
from pathlib import Path

import pytest
import torch

from svs.data.versions import remote
from svs.data.versions.index import list_versions, open_version
from svs.launch.schedules import add_schedule
from svs.runs.records import create_run, end_run
from svs.storage import bucket
from svs.storage.objects import split
from svs.tracking.mlflow_runs import MlflowRun
from svs.training.checkpoint import TrainingState, checkpoint_file, save_checkpoint
from svs.workspace import Workspace
from tests.cluster.services import BUCKET, bucket_root, only_s3
from tests.commands import svs
from tests.data.helpers import pairs, prepared, write
from tests.tiny import tiny


@pytest.fixture(autouse=True)
def prefix(storage, monkeypatch, workspace):
    shared = {
        "SVS_BUCKET": f"{bucket_root(storage)}/{secrets.token_hex(4)}",
        "SVS_DATABASE_URL": workspace.database_url,
        "MLFLOW_TRACKING_URI": workspace.tracking_uri,
    }
    for name, value in (storage.environment | shared).items():
        monkeypatch.setenv(name, value)
    return shared["SVS_BUCKET"]


def fresh_pod(monkeypatch):
    monkeypatch.setenv("SVS_WORKSPACE", f"pod-{secrets.token_hex(4)}")
    return Workspace.current()


def names(uri):
    return {file.name for file in bucket.list_files(uri)}


def checkpoint(workspace, key, finished=True):
    save_checkpoint(
        checkpoint_file(workspace, key), TrainingState(finished=finished), {"best": {"w": torch.ones(9)}}
    )


def test_it_frees_the_bucket_of_all_that_nothing_needs(workspace, prefix, monkeypatch):
    def version(seed):
        return prepared(write(f"stems{seed}", pairs(["train/shared"]) | pairs(["train/own"], seed))).version

    scheduled, resumable, unused, newest = map(version, range(1, 5))
    add_schedule(workspace, "weekly", "0 3 * * 1", "UTC", tiny(f"data.source='{scheduled[:8]}'"))
    for key in ("spent", "killed"):
        checkpoint(workspace, key)
    checkpoint(workspace, "unfinished", finished=False)
    MlflowRun.open(workspace, "train", "unfinished").set_tags({"data_version": resumable})
    run_id = create_run(workspace, tiny(), "test", "")
    with MlflowRun.open(
        workspace, "train", "killed"
    ).active() as run:  # its step died before it gave a result
        run.set_tags({"pipeline_run": run_id})
    for name in (
        "orders/a/order.json",
        "data/files/md5/00/half-pushed",
        "mlflow/1/model",
        "checkpoints/x.txt",
    ):
        bucket.write_bytes(f"{prefix}/{name}", b"content")

    pod, before = fresh_pod(monkeypatch), names(prefix)
    assert "busy with the run" in svs("gc", "--yes", status=2).err
    end_run(workspace, run_id, "failed")
    shown = svs("gc", "--data", "--json").json["garbage"]
    assert names(prefix) == before
    assert svs("gc", "--data", "--yes", "--json").json["freed"] == sum(heap["size"] for heap in shown) > 0
    gone = before - names(prefix)
    assert {"checkpoints/spent.safetensors", f"data/versions/{unused}.json"} < gone
    assert len(gone) == 2 + 3  # and that version's own song, its manifest and DVC's list of its files
    assert {record.version for record in list_versions(pod)} == {scheduled, resumable, newest}
    assert len(open_version(pod, scheduled).songs()) == 2

    monkeypatch.setattr("svs.admin.gc_bucket.IN_USE_SECONDS", -60)
    svs("gc", "--data", "--yes")
    assert before - gone - names(prefix) == {"orders/a/order.json", "data/files/md5/00/half-pushed"}


def test_what_came_into_use_since_it_was_shown_stays(workspace, prefix, monkeypatch):
    from svs.admin.gc import find_garbage, remove_garbage

    old, _ = (prepared(write(f"stems{seed}", pairs(["train/a"], seed))).version for seed in (1, 2))
    pod, before = fresh_pod(monkeypatch), names(prefix)
    shown = find_garbage(pod, data=True, bucket=True)
    assert old in {Path(path).stem for heap in shown for path in heap.paths}
    add_schedule(workspace, "weekly", "0 3 * * 1", "UTC", tiny(f"data.source='{old}'"))
    assert remove_garbage(pod, shown) == []
    assert (names(prefix), remote.has(pod, old)) == (before, True)


def test_a_workspace_with_its_own_records_must_ask_for_the_bucket(workspace, prefix, monkeypatch):
    checkpoint(workspace, "spent")
    monkeypatch.delenv("SVS_DATABASE_URL")
    assert "--bucket" in svs("gc", "--yes").err
    assert names(prefix) == {"checkpoints/spent.safetensors"}
    svs("gc", "--yes", "--bucket")
    assert names(prefix) == set()


@only_s3
def test_the_parts_of_its_own_killed_uploads_go_after_a_day(storage, prefix, monkeypatch):
    for name in ("checkpoints/killed.safetensors", "mlflow/theirs"):
        key = {"Bucket": BUCKET, "Key": split(f"{prefix}/{name}")[1]}
        upload_id = storage.client.create_multipart_upload(**key)["UploadId"]
        storage.client.upload_part(**key, UploadId=upload_id, PartNumber=1, Body=bytes(1000))
    assert svs("gc", "--yes", "--json").json["freed"] == 0
    monkeypatch.setattr("svs.admin.gc_bucket.IN_USE_SECONDS", -60)
    assert svs("gc", "--yes", "--json").json["freed"] == 1000
    assert [upload.uri for upload in bucket.unfinished_uploads(prefix)] == [f"{prefix}/mlflow/theirs"]

"""What a workspace and its bucket hold that no version, run or champion needs."""

import os
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from svs.admin import gc_bucket
from svs.data.versions import remote
from svs.data.versions.index import forget_version, list_versions
from svs.data.versions.store import DECODED, DvcStore
from svs.errors import UserError
from svs.launch.runs import list_runs
from svs.registry.listing import list_versions as list_model_versions
from svs.registry.listing import model_names
from svs.runs.records import RunRecord
from svs.schedules.records import read_schedules
from svs.storage import bucket
from svs.storage.checked_files import CheckedFiles
from svs.storage.locks import confirm_leases, held_locks
from svs.storage.objects import UnfinishedUpload
from svs.storage.shared_file import SharedFile
from svs.storage.sqlite_files import can_write
from svs.tracking.mlflow_runs import unfinished_work
from svs.training.checkpoint import stored_state
from svs.workspace import Workspace

ALL_RUNS = 1_000_000
IN_USE_SECONDS = 3600  # work that holds no lock, such as an evaluation, is detected by recent files
CACHES = ("*hz-*ch", "audit", "compiled", "evaluation", "listen")
TRAINING_LOCKS = ("the training", "the checkpoint", "trial")
DATA_VERSIONS = "data versions that nothing refers to"


@dataclass(frozen=True)
class GarbageGroup:
    kind: str
    paths: Sequence[Path | str]  # a str is an address in the bucket
    size: int  # in bytes


@dataclass(frozen=True)
class _Needs:
    checkpoints: set[str]  # the keys of those to keep, even if their training has finished
    unused_versions: list[str] | None  # None if all data is to be kept


def has_shared_records() -> bool:
    """Whether this machine sees the runs and models of all who use the bucket, as a cluster's pods do."""
    return all(os.environ.get(name) for name in ("SVS_DATABASE_URL", "MLFLOW_TRACKING_URI"))


def find_garbage(workspace: Workspace, data: bool = False, bucket: bool = False) -> list[GarbageGroup]:
    """With `data`, also the data versions, except the newest, that no model, run or schedule refers to."""
    needs = _needs(workspace, data)
    heaps = [
        GarbageGroup(kind, paths, _size(paths, kind)) for kind, paths in _on_disk(workspace, needs).items()
    ]
    if bucket:
        found = gc_bucket.find_in_bucket(workspace, needs.checkpoints, needs.unused_versions)
        heaps += [_bucket_heap(kind, objects) for kind, objects in found.items()]
        heaps.append(_parts_heap(gc_bucket.abandoned_uploads(workspace)))
    return [group for group in heaps if group.paths]


def _on_disk(workspace: Workspace, needs: _Needs) -> dict[str, list[Path]]:
    root = workspace.root
    store = DvcStore(workspace)
    unused = [version for version in store.versions() if version in (needs.unused_versions or [])]
    drafts = [*root.rglob(".draft-*"), *root.glob("scratch/*")]
    caches = [path for name in CACHES for path in root.glob(f"cache/{name}") if _is_stale(path)]
    return {
        DATA_VERSIONS: [store.folder(version).parent for version in unused],
        "songs in no data version": _unused_songs(store, unused),
        "checkpoints of finished trainings": list(_finished_checkpoints(workspace, needs.checkpoints)),
        "caches, which are made again when needed": [*caches, *CheckedFiles(workspace).expired()],
        "files of interrupted writes": [
            path for path in drafts if _is_stale(path) and not {*caches, *drafts} & set(path.parents)
        ],
    }


def _unused_songs(store: DvcStore, unused_versions: list[str]) -> list[Path]:
    used = set()
    for version in set(store.versions()) - set(unused_versions):
        listing = store.listing(version)
        if listing is None:  # any song may be needed to mend it
            return []
        used |= {Path(file).name for file in listing}
    return [path for path in store.workspace.root.glob(f"{DECODED}/songs/[!.]*") if path.name not in used]


def remove_garbage(workspace: Workspace, shown: list[GarbageGroup]) -> list[GarbageGroup]:
    """Remove those of the paths that were `shown` which are still garbage, and return them."""
    workspace.check_writable()
    confirmed = {path for group in shown for path in group.paths}
    in_bucket = any(isinstance(path, str) for path in confirmed)
    store = DvcStore(workspace)
    data = any(group.kind in (DATA_VERSIONS, gc_bucket.VERSIONS, gc_bucket.SONGS) for group in shown)
    removed: list[GarbageGroup] = []
    # A lock is a row, which needs room. On a full disk nobody else can take one, and so begin any work.
    if not can_write(workspace.database_url):
        with store.disk_locked() if store.versions() else nullcontext():
            removed += _remove_from_disk(workspace, _needs(workspace, data, confirmed), confirmed)
        if not can_write(workspace.database_url):
            return removed
    # A run that starts after the check for idleness waits for these locks before it relies on anything.
    with remote.locked(workspace), store.locked():
        needs = _needs(workspace, data, confirmed)
        if in_bucket:
            removed += _remove_from_bucket(workspace, needs, confirmed)
        removed += _remove_from_disk(workspace, needs, confirmed)
        for group in removed:
            if group.kind == DATA_VERSIONS:
                for path in group.paths:
                    forget_version(workspace, Path(path).name)
    return [group for group in removed if group.paths]


def _remove_from_disk(workspace: Workspace, needs: _Needs, confirmed: set[Path | str]) -> list[GarbageGroup]:
    """It writes nothing, so it works on a full disk."""
    removed = []
    for kind, found in _on_disk(workspace, needs).items():
        paths = [path for path in found if path in confirmed]
        if not paths:
            continue
        removed.append(GarbageGroup(kind, paths, _size(paths, kind)))
        for path in paths:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        if kind == DATA_VERSIONS:
            DvcStore(workspace).drop_unreferenced()
    return removed


def _remove_from_bucket(
    workspace: Workspace, needs: _Needs, confirmed: set[Path | str]
) -> Iterator[GarbageGroup]:
    found = gc_bucket.find_in_bucket(workspace, needs.checkpoints, needs.unused_versions)
    for kind, objects in found.items():
        objects = [each for each in objects if each.uri in confirmed]
        for each in objects:
            confirm_leases()
            bucket.delete(each.uri, each.file.generation)
            version = each.file.name.removesuffix(".json")
            if kind == gc_bucket.VERSIONS and not DvcStore(workspace).pointer(version).exists():
                forget_version(workspace, version)
        yield _bucket_heap(kind, objects)
    uploads = [upload for upload in gc_bucket.abandoned_uploads(workspace) if str(upload) in confirmed]
    for upload in uploads:
        bucket.abort(upload)
    yield _parts_heap(uploads)


def _parts_heap(uploads: list[UnfinishedUpload]) -> GarbageGroup:
    return GarbageGroup(gc_bucket.PARTS, list(map(str, uploads)), sum(upload.size for upload in uploads))


def _bucket_heap(kind: str, objects: list[gc_bucket.StoredObject]) -> GarbageGroup:
    return GarbageGroup(kind, [each.uri for each in objects], sum(each.file.size for each in objects))


def _needs(workspace: Workspace, data: bool, confirmed: set[Path | str] | None = None) -> _Needs:
    """A version that was not `agreed` to go counts as used, so that its songs stay with it."""
    runs = list_runs(workspace, ALL_RUNS)
    _check_idle(workspace, runs)
    stopped = [run for run in runs if run.state in ("failed", "cancelled")]
    # A train step that was killed has left no result, but MLflow knows its key and its data.
    unfinished = unfinished_work(workspace, {run.id for run in stopped})
    keys = [
        *(run.result("train").get("key") for run in stopped),
        *(tags.get("svs.key") for tags in unfinished),
    ]
    resumable = [tags.get("svs.data_version") for tags in unfinished]
    unused = _unused_versions(workspace, runs, resumable) if data else None
    if unused and confirmed is not None:
        names = {name.removesuffix(".json") for name in (Path(path).name for path in confirmed)}
        unused = [version for version in unused if version in names]
    return _Needs(set(filter(None, keys)), unused)


def _check_idle(workspace: Workspace, runs: list[RunRecord]) -> None:
    busy = [f"the run {run.id}" for run in runs if run.state == "running"]
    busy += [name for name in held_locks(workspace) if name.startswith(TRAINING_LOCKS)]
    if busy:
        raise UserError(f"svs is busy with {busy[0]}. Run `svs gc` when that has ended.")


def _unused_versions(workspace: Workspace, runs: list[RunRecord], resumable: list[str | None]) -> list[str]:
    """Of those that this workspace knows. Another in the bucket belongs to someone with other records."""
    models = [entry for name in model_names(workspace) for entry in list_model_versions(workspace, name)]
    settings = [run.settings for run in runs] + [s.settings for s in read_schedules(workspace).values()]
    indexed = [record.version for record in list_versions(workspace)]
    used = [
        *indexed[:1],
        *resumable,
        *(entry.lineage.data_version for entry in models),
        *(version for entry in models for version in entry.lineage.member_data_versions),
        *(run.result("prepare").get("version") for run in runs),
        *(each["data"]["source"] for each in settings),  # a version, or the start of one
    ]
    prefixes = tuple(name.lower().removesuffix(".dir") for name in used if name)
    return [v for v in sorted({*indexed, *DvcStore(workspace).versions()}) if not v.startswith(prefixes)]


def _finished_checkpoints(workspace: Workspace, wanted: set[str]) -> Iterator[Path]:
    """An unfinished training can still be resumed, and so can a run that stopped after its training."""
    for path in sorted(workspace.root.glob("checkpoints/[!.]*")):
        try:
            if path.stem not in wanted and stored_state(SharedFile(path)).finished:
                yield path
        except UserError:  # damaged, or of a newer format: left for the user to decide
            continue


def _files(path: Path) -> list[Path]:
    return [inner for inner in path.rglob("*") if inner.is_file()] if path.is_dir() else [path]


def _is_stale(path: Path) -> bool:
    return all(time.time() - each.stat().st_mtime > IN_USE_SECONDS for each in [path, *_files(path)])


def _size(paths: list[Path], kind: str) -> int:
    """A data version's songs are links to the decoded ones, which are counted on their own."""
    files = [file for path in paths for file in _files(path)]
    return sum(file.stat().st_size for file in files if kind != DATA_VERSIONS or file.suffix != ".npy")

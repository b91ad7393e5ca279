"""What a workspace holds that no version, run or champion needs."""

import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from svs.data.pool import pool_folder
from svs.data.store import Store
from svs.data.versions import forget_version, list_versions, open_version
from svs.errors import UserError
from svs.orchestration.records import RunRecord
from svs.orchestration.runs import list_runs
from svs.orchestration.timetable import read_schedules
from svs.registry.versions import list_versions as list_model_versions
from svs.registry.versions import model_names
from svs.storage.locks import held_locks
from svs.storage.shared import SharedFile
from svs.training.checkpoint import load_checkpoint
from svs.workspace import Workspace

ALL_RUNS = 1_000_000
IN_USE_SECONDS = 3600  # work that holds no lock, such as an evaluation, is known by its fresh files
CACHES = ("*hz-*ch", "compiled", "evaluation", "listen")
DATA_VERSIONS = "data versions that nothing refers to"


@dataclass(frozen=True)
class Heap:
    kind: str
    paths: list[Path]
    size: int  # in bytes


def find_garbage(workspace: Workspace, data: bool = False) -> list[Heap]:
    """With `data`, also the data versions, the newest aside, that no model, run or schedule refers to."""
    runs = list_runs(workspace, ALL_RUNS)
    _check_idle(workspace, runs)
    root, store = workspace.root, Store(workspace)
    unused = _unused_versions(workspace, runs) if data else []
    kept = (open_version(workspace, version) for version in store.versions() if version not in unused)
    songs = {song.digest for corpus in kept for song in corpus.songs()}
    drafts = [*root.rglob(".draft-*"), *root.glob("scratch/*")]
    caches = [path for name in CACHES for path in root.glob(f"cache/{name}") if _is_cold(path)]
    found = {
        DATA_VERSIONS: [store.folder(version).parent for version in unused],
        "songs in no data version": [
            path for path in pool_folder(workspace).glob("songs/[!.]*") if path.stem not in songs
        ],
        "checkpoints of finished trainings": list(_spent_checkpoints(workspace, runs)),
        "caches, which are made again when needed": caches,
        "files of interrupted writes": [
            path for path in drafts if _is_cold(path) and not {*caches, *drafts} & set(path.parents)
        ],
    }
    return [Heap(kind, paths, _size(paths, kind)) for kind, paths in found.items() if paths]


def remove_garbage(workspace: Workspace, shown: list[Heap]) -> list[Heap]:
    """Remove those of the paths that were `shown` which are still garbage, and say which they were."""
    agreed = {path for heap in shown for path in heap.paths}
    store, removed = Store(workspace), []
    data = any(heap.kind == DATA_VERSIONS for heap in shown)
    with store.locked():
        for heap in find_garbage(workspace, data):
            paths = [path for path in heap.paths if path in agreed]
            removed.append(Heap(heap.kind, paths, _size(paths, heap.kind)))
            for path in paths:
                if heap.kind == DATA_VERSIONS:
                    forget_version(workspace, path.name)
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        if data:
            store.drop_unreferenced()
    return removed


def _check_idle(workspace: Workspace, runs: list[RunRecord]) -> None:
    busy = [f"the run {run.id}" for run in runs if run.state == "running"]
    busy += [name for name in held_locks(workspace) if name.startswith(("the training", "trial"))]
    if busy:
        raise UserError(f"svs is busy with {busy[0]}. Run `svs gc` when that has ended.")


def _unused_versions(workspace: Workspace, runs: list[RunRecord]) -> list[str]:
    models = [entry for name in model_names(workspace) for entry in list_model_versions(workspace, name)]
    settings = [run.settings for run in runs] + [s.settings for s in read_schedules(workspace).values()]
    used = [
        *(record.version for record in list_versions(workspace)[:1]),
        *(entry.lineage.data_version for entry in models),
        *(run.result("prepare").get("version") for run in runs),
        *(each["data"]["source"] for each in settings),  # a version, or the start of one
    ]
    return [v for v in Store(workspace).versions() if not v.startswith(tuple(filter(None, used)))]


def _spent_checkpoints(workspace: Workspace, runs: list[RunRecord]) -> Iterator[Path]:
    """An unfinished training can still be resumed, and so can a run that stopped after its training."""
    wanted = {run.result("train").get("key") for run in runs if run.state in ("failed", "cancelled")}
    for path in sorted(workspace.root.glob("checkpoints/[!.]*")):
        try:
            if path.stem not in wanted and load_checkpoint(SharedFile(path))[0].finished:
                yield path
        except UserError:  # damaged, or of a newer format: for a person to judge
            continue


def _files(path: Path) -> list[Path]:
    return [inner for inner in path.rglob("*") if inner.is_file()] if path.is_dir() else [path]


def _is_cold(path: Path) -> bool:
    return all(time.time() - each.stat().st_mtime > IN_USE_SECONDS for each in [path, *_files(path)])


def _size(paths: list[Path], kind: str) -> int:
    """A data version's songs are links to the decoded ones, which are counted on their own."""
    files = [file for path in paths for file in _files(path)]
    return sum(file.stat().st_size for file in files if kind != DATA_VERSIONS or file.suffix != ".npy")

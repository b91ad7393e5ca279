"""Each kind of file in a finished project is damaged in turn. No command may crash, or change a result."""

import shutil
from pathlib import Path

import pytest

from svs.admin.verification import check_models
from svs.errors import UserError
from tests.commands import svs
from tests.damage.finished import (
    DAMAGES,
    EVALUATE,
    SEPARATE,
    TRAIN,
    damage,
    forget_results,
    search_here,
    vocals,
)
from tests.songs import write_source

VERSION = "workspace/artifacts/*/artifacts"

# By its files, the commands that a kind may refuse. All others must work, and give what they gave before.
DATABASES = {
    "svs.db": {"prepare", "train", "evaluate", "search", "separate", "card", "list", "report", "gc"},
    "mlflow.db": {"train", "evaluate", "search", "separate", "card", "list", "report", "gc"},
    "studies.db": {"search"},
}
KINDS = {
    "workspace/.*.places": set(),
    "workspace/data/versions/*/corpus/songs/*": set(),
    "workspace/data/versions/*/corpus/manifest.json": set(),
    "workspace/data/versions/*/corpus.dvc": set(),
    "workspace/data/.dvc/cache/files/md5/*/*": set(),
    "workspace/data/.dvc/cache/files/md5/*/*.dir": set(),
    "workspace/data/.dvc/config": set(),
    "workspace/data/.dvc/tmp/**/*": set(),
    "workspace/cache/decoded/*/*": set(),
    "workspace/cache/*hz-*ch/songs/*": set(),
    "workspace/cache/evaluation/*/*": set(),
    "workspace/checkpoints/*": {"train"},
    f"{VERSION}/model/data/model/weights.safetensors": {"separate"},
    f"{VERSION}/model/data/model/model.json": {"separate"},
    f"{VERSION}/model/[!.]*": set(),
    f"{VERSION}/documents/[!.]*": {"card"},
    f"{VERSION}/**/.checksums.json": set(),
    "workspace/runs/*/**/*": set(),
    "model/weights.safetensors": {"evaluate"},
    "model/model.json": {"evaluate"},
}
UNREAD = f"{VERSION}/model/code/**/*"  # by svs, as are the files beside MLmodel, which stand for it


def files_of(pattern):
    return [path for path in Path().glob(pattern) if path.is_file()]


def test_every_file_that_has_content_is_of_a_kind(expected):
    known = {
        path
        for pattern in [*KINDS, UNREAD, *(f"workspace/{name}" for name in DATABASES)]
        for path in files_of(pattern)
    }
    assert [path for path in files_of("workspace/**/*") if path.stat().st_size and path not in known] == []


def main_commands(expected):
    """Each command's arguments, and a test of its result."""
    return {
        "prepare": (["data", "prepare", "--json"], lambda done: done.json["version"] == expected.version),
        "train": (TRAIN, lambda done: done.json["valid_sdr"] == expected.valid_sdr),
        "evaluate": (EVALUATE, lambda done: done.json["scores"] == expected.scores),
        "search": (["search", "--json"], lambda done: done.json["best_value"] == expected.best_value),
        "separate": (SEPARATE, lambda _: vocals() == expected.vocals),
        "card": (["models", "card", 1], lambda done: done.out == expected.card),
        "list": (["models", "list", "--json"], lambda done: all(each["aliases"] for each in done.json)),
        "report": (
            ["runs", "open", "--json"],
            lambda done: Path(done.json["report"]).read_text() == expected.report,
        ),
        "gc": (["gc", "--data", "--json"], lambda done: expected.version not in done.out),
    }


def run_main_commands(expected, may_refuse, naming, without=()):
    """A refusal must hold one of the texts in `naming`. The results of those `without` are not compared."""
    for name, (arguments, is_right) in main_commands(expected).items():
        done = svs(*arguments, status=None)
        if done.status == 0:
            assert name in without or is_right(done), name
        else:
            assert (done.status, name in may_refuse) == (2, True), done.err
            assert any(text in done.err for text in naming), done.err


@pytest.mark.slow
@pytest.mark.parametrize("how", DAMAGES)
@pytest.mark.parametrize("name", DATABASES)
def test_a_damaged_database_crashes_no_command_and_changes_no_result(expected, workspace, name, how):
    """Each damage gets a workspace of its own, since a process checks a database once."""
    damage(workspace.root / name, how)
    if how == "missing":
        search_here()  # which begins the study again, if that is lost
        # A card and a report then lack their verdict.
        naming = ["No model is registered", "No run has"]
        run_main_commands(expected, {"separate", "card", "report"}, naming, without=["card", "report"])
    else:
        run_main_commands(expected, DATABASES[name], [f"{name} is damaged"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_file_crashes_no_command_and_changes_no_result(expected, workspace, kind):
    svs("models", "list")  # or a version's missing file would be fetched from where the project was made
    if ".dvc/tmp" in kind:
        add_data_version(0)  # DVC keeps caches for each place
    whole = {path: path.read_bytes() for path in files_of(kind)}
    assert whole
    for number, how in enumerate(DAMAGES, 1):
        for path in files_of(kind):
            damage(path, lambda content, path=path: whole.get(path, content))
        for path in files_of(kind):
            damage(path, how)
        if "/songs/" in kind or "decoded" in kind or "md5" in kind:
            forget_results(workspace)
        run_main_commands(expected, KINDS[kind], [Path(kind).name, "card.md", "checkpoints/"])
        if ".dvc" in kind:
            add_data_version(number)
        if kind.startswith(VERSION) and not kind.endswith(".checksums.json"):
            with pytest.raises(UserError, match="of svs version 1 cannot be read"):
                check_models(workspace)

    if kind.startswith(VERSION):
        svs("models", "register", "model", "--evaluation", "scores")
        assert check_models(workspace) == "1 registered version is whole"


def add_data_version(seed):
    """Only this has DVC read its own files. The version is deleted, so that it is not damaged next."""
    added = svs("data", "prepare", write_source(Path(f"more {seed}"), 1, 1, 0, seed=10 + seed), "--json")
    shutil.rmtree(f"workspace/data/versions/{added.json['version']}")

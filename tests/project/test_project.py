import enum
import inspect
import json
import logging
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.main import get_command

import svs
from svs import actions
from svs.cli import app
from tests import commands
from tests.project import quick_actions
from tests.songs import write_source

ROOT = Path(__file__).parents[2]
COMMANDS = {
    "prepare": "data prepare",
    "search": "search",
    "train": "train",
    "evaluate": "evaluate",
    "ensemble": "models ensemble",
    "chain": "models chain",
    "register": "models register",
    "promote": "models promote",
    "rollback": "models rollback",
    "run": "run",
    "serve": "serve",
}
LISTS = {"models": ["a", "b"], "weights": [2.0, 1.0], "vary": {"model.depth": [3, 5]}}


def script(name, text, **options):
    """A user's program, with no `if __name__` guard."""
    Path(name).write_text(text)
    path = os.pathsep.join([*filter(None, [os.environ.get("PYTHONPATH")]), str(ROOT)])
    return subprocess.Popen(
        [sys.executable, name], env=os.environ | {"PYTHONPATH": path}, text=True, **options
    )


@pytest.mark.parametrize("method", COMMANDS)
def test_a_method_takes_its_commands_flags_and_passes_each_on(method, monkeypatch):
    command = get_command(app)
    for word in COMMANDS[method].split():
        command = command.commands[word]
    flags = {max(each.opts, key=len).lstrip("-").replace("-", "_").lower() for each in command.params}
    flags = {"overrides" if flag == "set" else flag for flag in flags} - {"json"}
    keywords = inspect.signature(getattr(svs.Project(), method)).parameters
    assert set(keywords) == flags

    def start(self, request, write):
        raise StopIteration(request)

    monkeypatch.setattr(svs.Project, "_start", start)
    values = {name: True if keywords[name].default is False else str(n) for n, name in enumerate(keywords)}
    values |= {name: value for name, value in LISTS.items() if name in keywords}
    with pytest.raises(StopIteration) as stopped:
        getattr(svs.Project(), method)(
            **{name: value for name, value in values.items() if name != "overrides"}
        )
    request = stopped.value.value
    passed = request.arguments | {"params": request.caller.params, "profile": request.caller.profile}
    assert request.action is getattr(actions, method)
    for name in flags - {"overrides"}:
        assert str(passed[name]).removesuffix(".0") == str(values[name])


def test_a_script_gets_the_commands_result_and_stays_as_it_was():
    write_source(Path("first/stems"), train=2, valid=1, test=1)
    program = """
import sys
from tests.project.process_state import changes_since, process_state
before = process_state()
import svs
assert "pydantic" not in sys.modules
prepared = svs.Project("first").prepare("stems")
assert isinstance(prepared, svs.results.Prepared)
assert not changes_since(before), changes_since(before)
print(prepared.model_dump_json())
"""
    # It is named like a library that the work imports, and must not be run in that one's place.
    printed, _ = script("dvc.py", program, stdout=subprocess.PIPE).communicate()
    os.chdir("first")
    del os.environ["SVS_WORKSPACE"]
    assert len(commands.svs("data", "list", "--json").json) == 1
    assert json.loads(printed) == commands.svs("data", "prepare", "stems", "--json").json


def test_two_projects_in_two_threads_keep_to_their_own_folders(monkeypatch, caplog):
    Path("params.yaml").write_text("seed: 9")
    for seed, name in enumerate(["first", "Zoë's second"]):
        Path(name).mkdir()
        Path(name, "params.yaml").write_text(f"seed: {seed}")
    projects = [svs.Project("first"), svs.Project(Path("Zoë's second"))]
    assert [each.workspace for each in projects] == [each.folder / "workspace" for each in projects]
    assert "not SVS_WORKSPACE's" in caplog.text
    monkeypatch.chdir("first")
    with ThreadPoolExecutor() as pool:
        found = pool.map(lambda project: project._call(quick_actions.settings, {}).seed, projects)
    assert list(found) == [0, 1]


def test_the_workspace_is_the_one_given_or_else_that_of_a_command_there(monkeypatch, tmp_path):
    Path("other").mkdir()
    monkeypatch.setenv("SVS_WORKSPACE", str(tmp_path / "big disk"))
    assert svs.Project().workspace == tmp_path / "big disk"
    assert svs.Project("other", workspace="own").workspace == tmp_path / "other/own"
    monkeypatch.setenv("SVS_WORKSPACE", "state")
    assert svs.Project("other").workspace == tmp_path / "other/state"


def test_a_later_tracking_uri_does_not_move_the_registry(monkeypatch, workspace):
    own = workspace.tracking_uri
    project = svs.Project()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///other.db")
    assert project._call(quick_actions.address, {}) == own
    assert svs.Project()._call(quick_actions.address, {}) == "sqlite:///other.db"


def test_overrides_are_values_and_never_yaml():
    class Split(enum.StrEnum):
        VALID = "valid"

    overrides = {
        "train": {"steps": np.int64(20), "learning_rate": np.float32(0.5)},
        "data.licence": "null # a: [b",
        "data.source": Path("stems"),
        "stems": ("vocals", "drums"),
        "search.space.model.depth": range(3, 8, 2),
        "evaluate.split": Split.VALID,
    }
    settings = svs.Project()._call(quick_actions.settings, {}, overrides=overrides)
    assert (settings.train.steps, settings.train.learning_rate) == (20, 0.5)
    assert (settings.data.licence, settings.data.source) == ("null # a: [b", "stems")
    assert (settings.stems, settings.evaluate.split) == (["vocals", "drums"], "valid")
    assert settings.search.space["model"]["depth"] == [3, 5, 7]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda project: svs.Project("absent"), "There is no folder .*absent"),
        (lambda project: svs.Project(None), "folder is None"),
        (lambda project: project.train(out=None), "out is None"),
        (
            lambda project: project.train(out="m", steps="many"),
            "steps is 'many', which should be a valid int",
        ),
        (lambda project: project.train(out="m", steps=True), "steps is not a switch"),
        (lambda project: project.promote(1, force="perhaps"), "force is 'perhaps'"),
        (lambda project: project.register(project), "folder is of the type Project"),
        (lambda project: project.prepare("a\0b"), "NUL"),
        (lambda project: project.prepare(overrides=["train.steps=2"]), "Give a dictionary"),
        (lambda project: project.prepare(overrides={"model.block": dict}), "model.block is a class"),
        (lambda project: project.prepare(overrides={"train.stepz": 2}), "train.stepz: .* mean 'steps'"),
    ],
)
def test_a_mistake_is_a_user_error(call, words, workspace):
    with pytest.raises(svs.UserError, match=words):
        call(svs.Project())
    assert not workspace.root.exists()


@pytest.mark.parametrize(
    ("how", "kind", "words"),
    [
        ("disk", svs.UserError, "Free some space"),
        ("bug", RuntimeError, r"(?s)KeyError: 'width'.*quick_actions.py"),
        ("killed", RuntimeError, "`fail` was killed"),
    ],
)
def test_a_failure_reaches_the_caller(how, kind, words):
    with pytest.raises(kind, match=words):
        svs.Project()._call(quick_actions.fail, {"how": how})


@pytest.mark.parametrize("progress", [True, False])
def test_progress_and_prints_go_to_standard_error_and_warnings_to_logging(progress, capsys, caplog):
    assert svs.Project(progress=progress)._call(quick_actions.talk, {}) == "done"
    out, err = capsys.readouterr()
    assert out == ""
    assert "printed by a plug-in" in err
    assert ("talk      50%  <b>Café</b> 1/2\n" in err) == progress
    assert caplog.record_tuples == [("svs.talk", logging.WARNING, "Café is 100% loud")]


def test_the_worker_finds_the_callers_modules_in_the_callers_order(monkeypatch, tmp_path):
    Path("code").mkdir()
    for name in ("own_blocks", "colorsys"):
        Path(f"code/{name}.py").touch()
    monkeypatch.setattr(sys, "path", [*sys.path, "code"])
    project = svs.Project()
    assert project._call(quick_actions.find, {"module": "own_blocks"}) == str(tmp_path / "code/own_blocks.py")
    assert str(tmp_path) not in project._call(quick_actions.find, {"module": "colorsys"})


def test_an_interrupt_stops_the_work_before_it_reaches_the_caller(monkeypatch):
    class Interrupting(logging.Handler):
        def emit(self, record):
            raise KeyboardInterrupt

    monkeypatch.setattr(logging.getLogger("svs"), "handlers", [Interrupting()])
    with pytest.raises(KeyboardInterrupt):
        svs.Project()._call(quick_actions.linger, {})
    assert Path("cleaned up").exists()
    assert not psutil.pid_exists(int(Path("pid").read_text()))


def test_the_work_ends_when_its_caller_is_killed():
    program = "import svs\nfrom tests.project.quick_actions import linger\nsvs.Project()._call(linger, {})"
    with script("program.py", program, stderr=subprocess.PIPE) as caller:
        assert caller.stderr.readline() == "lingering\n"
        caller.kill()
    deadline = time.monotonic() + 60
    while not Path("cleaned up").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert Path("cleaned up").exists()


def test_a_server_that_is_waited_for_refuses_to_start_without_a_champion(workspace):
    with pytest.raises(svs.UserError, match="No model is registered"):
        actions.serve(actions.Caller(workspace), port=0, on_ready=pytest.fail)

"""With --json, standard output is one JSON document, however the command ends."""

import json
import logging
from pathlib import Path
from unittest import mock

import pytest

from svs.cli import main
from svs.errors import LeaseLostError
from tests.commands import svs


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["data", "prepare", "--set", "train.stepz=1"], "Did you mean 'steps'?"),
        (["data", "prepare", "Café <b>"], "Café <b>"),
        (["train"], "Missing option '--out'"),
        (["train", "--out", "m", "--steps", "many"], "Invalid value for '--steps'"),
        (["train", "--stepz", "3"], "No such option"),
        (["trian"], "No such command 'trian'"),
    ],
)
def test_a_mistake_is_json_and_still_a_message(arguments, words):
    plain = svs(*arguments, status=2)
    asked = svs(*arguments, "--json", status=2)
    assert plain.out == ""
    assert asked.err == plain.err != ""
    assert asked.json.keys() == {"error", "status"}
    assert asked.json["status"] == 2
    assert words in asked.json["error"]


def test_an_argument_that_looks_like_the_flag_asks_for_nothing():
    assert svs("data", "prepare", "--", "--json", status=2).out == ""


def test_a_report_of_faults_stays_the_only_document():
    Path("stems/song").mkdir(parents=True)
    for stem in ("vocals", "accompaniment"):
        Path(f"stems/song/{stem}.wav").write_bytes(b"not audio")
    assert svs("data", "check", "stems", "--no-audit", "--json", status=2).json["errors"]


def fail_with(monkeypatch, error):
    def prepare(*arguments, **keywords):
        raise error

    monkeypatch.setattr("svs.actions.prepare", prepare)


@pytest.mark.parametrize(
    ("error", "message", "status"),
    [
        (LeaseLostError("Another has it."), "Another has it.", 1),
        (KeyboardInterrupt(), "The command was stopped.", 130),
        (SystemExit(143), "The command was stopped.", 143),
    ],
)
def test_other_endings_keep_their_status(monkeypatch, error, message, status):
    fail_with(monkeypatch, error)
    assert svs("data", "prepare", "--json", status=status).json == {"error": message, "status": status}


def test_a_bug_is_json_and_keeps_its_traceback(monkeypatch, capsys):
    fail_with(monkeypatch, KeyError("width"))
    monkeypatch.setattr("sys.argv", ["svs", "data", "prepare", "--json"])
    log = logging.getLogger("svs")
    with mock.patch.multiple(log, handlers=[], propagate=True), pytest.raises(KeyError):
        main()
    assert json.loads(capsys.readouterr().out) == {"error": "KeyError: 'width'", "status": 1}

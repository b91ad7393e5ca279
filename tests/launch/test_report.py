import re
from pathlib import Path

import pytest

from svs.cli.run import follow
from svs.runs.records import create_run, end_run, start_step, update_step
from svs.steps.evaluate import evaluate
from svs.steps.register import register
from svs.steps.train import train
from tests.commands import svs
from tests.tiny import tiny

REASON = "It gains 1.25 dB. Two tracks are worse. It is slow."


@pytest.fixture
def opened(monkeypatch):
    addresses = []
    monkeypatch.setattr("webbrowser.open", lambda address: addresses.append(address) or True)
    return addresses


def run_with(workspace, **results):
    run_id = create_run(workspace, tiny(), "ana", ".")
    for step, result in results.items():
        start_step(workspace, run_id, step)
        update_step(workspace, run_id, step, state="succeeded", result=result)
    return run_id


def ending(workspace, capsys, name, promoted, synthetic=False):
    """What a run prints last."""
    run_id = run_with(
        workspace,
        prepare={"version": "a", "synthetic": synthetic},
        search={},
        train={},
        evaluate={"split": "test", "scores": {"vocals": {"SDR": 10.0}}, "report": "r", "notes": []},
        register={"name": name, "version": 2},
        promote={
            "promoted": promoted,
            "reason": REASON,
            "champion": 1,
            "figures": {"notes": ["It is slow."]},
        },
    )
    end_run(workspace, run_id, "succeeded")
    follow(run_id, detach=False, as_json=False)
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "promoted", "verdict", "command"),
    [
        ("svs", True, "Promoted. It gains 1.25 dB. It is slow.", "svs serve  "),
        (
            "svs-synthetic",
            True,
            "Promoted. It gains 1.25 dB. It is slow.",
            "svs serve --name svs-synthetic  ",
        ),
        ("svs", False, f"Not promoted. {REASON}", "svs separate song.mp3 --model 2  "),
    ],
)
def test_a_run_ends_with_its_score_its_verdict_and_commands_for_its_own_model(
    workspace, capsys, name, promoted, verdict, command
):
    printed = ending(workspace, capsys, name, promoted)
    assert "10.0 times the power of its errors" in printed
    assert verdict in printed.splitlines()
    assert command in printed


def test_a_synthetic_run_ends_with_the_commands_for_real_music(workspace, capsys):
    printed = ending(workspace, capsys, "svs-synthetic", promoted=True, synthetic=True)
    assert "cannot separate real ones" in printed
    assert re.search(r"svs run --data musdb18-7 .*147 MB.*non-commercial", printed)
    assert re.findall(r"svs separate .*", printed) == [
        "svs separate song.mp3 --model kim-mel-roformer  "
        "# split a song with a published model. Downloads 913 MB. Licence: MIT (reported)"
    ]


def test_the_newest_report_is_opened_unless_a_run_is_named(workspace, opened):
    assert "No run has scored a model" in svs("runs", "open", status=2).err
    reports = [Path(name).resolve() for name in ("old #1.html", "new.html")]
    for report in reports:
        report.touch()
    old, _ = (run_with(workspace, evaluate={"report": str(report)}) for report in reports)
    unscored = run_with(workspace)
    svs("runs", "open", old)
    svs("runs", "open")
    assert opened == [report.as_uri() for report in reports]
    assert f"{unscored} has not scored" in svs("runs", "open", unscored, status=2).err


def test_a_report_that_is_elsewhere_comes_from_the_registry(workspace, corpus, opened):
    settings, model, scores = tiny("evaluate.engine=fast"), Path("model"), Path("scores")
    train(workspace, settings, corpus.version, model)
    evaluate(workspace, settings, corpus.version, scores, model=str(model))
    version = register(workspace, settings, model, scores).model_dump(mode="json")
    run_with(workspace, evaluate={"report": "gs://bucket/report.html"}, register=version)
    report = Path(svs("runs", "open", "--json").json["report"])
    assert report.read_text() == (scores / "report.html").read_text()
    assert opened == []

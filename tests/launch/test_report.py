from pathlib import Path

import pytest

from svs.runs.records import create_run, start_step, update_step
from svs.steps.evaluate import evaluate
from svs.steps.register import register
from svs.steps.train import train
from tests.commands import svs
from tests.tiny import tiny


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

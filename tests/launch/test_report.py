import re
from pathlib import Path

import pytest

from svs.cli.run import follow
from svs.registry.gate.decisions import locked_decision_log
from svs.runs.outcome import end_run_and_notify
from svs.runs.records import create_run, end_run, start_step, update_run, update_step
from svs.steps.evaluate import evaluate
from svs.steps.register import register
from svs.steps.train import train
from tests.commands import svs
from tests.decisions import decided, judged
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


def complete_run(workspace, name, outcome, synthetic=False):
    gains = [-1.2, -1.25, -1.3] if outcome == "refused" else [1.2, 1.25, 1.3]
    return run_with(
        workspace,
        prepare={"version": "a", "synthetic": synthetic},
        search={},
        train={},
        evaluate={"split": "test", "scores": {"vocals": {"SDR": 10.0}}, "report": "r", "notes": []},
        register={"name": name, "version": 2},
        promote=decided("promote", outcome, judged(gains), name=name).model_dump(mode="json"),
    )


def ending(workspace, capsys, name, outcome, synthetic=False):
    """What a run prints last."""
    run_id = complete_run(workspace, name, outcome, synthetic)
    end_run(workspace, run_id, "succeeded")
    follow(run_id, detach=False, as_json=False)
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "outcome", "verdict", "command"),
    [
        ("svs", "promoted", "does better than version 1, and is now in use", "svs serve  "),
        ("other", "promoted", "does better than version 1, and is now in use", "svs serve --name other  "),
        ("svs", "waiting", "does better than version 1, and waits for you", "`svs models approve 2`"),
        ("svs", "refused", "was refused because it does worse", "svs separate song.mp3 --model 2  "),
    ],
)
def test_a_run_ends_with_its_score_its_verdict_and_commands_for_its_own_model(
    workspace, capsys, name, outcome, verdict, command
):
    printed = ending(workspace, capsys, name, outcome)
    assert "10.0 times the power of its errors" in printed
    assert f"\n\nVersion 2 {verdict}" in printed
    assert f"/models/{name}/2/worst-song" in printed
    assert command in printed


def test_a_webhook_begins_with_the_verdict_and_links_to_the_worst_song(workspace, monkeypatch):
    posts = []
    monkeypatch.setenv("SVS_DASHBOARD_URL", "https://svs.invalid/")
    monkeypatch.setattr("svs.schedules.webhook.post", lambda address, message: posts.append(message))
    run_id = complete_run(workspace, "svs", "waiting")
    update_run(workspace, run_id, webhook="an address")
    end_run_and_notify(workspace, run_id, "succeeded")
    [message] = posts
    headline, next_step, listen, *_ = message["summary"].splitlines()
    assert headline == message["outcome"]["summary"]["headline"]
    assert next_step.endswith("`svs models approve 2`")
    assert message["listen_url"] == "https://svs.invalid/models/svs/2/worst-song"
    assert listen == f'Hear its worst song, "song 0": {message["listen_url"]}'


def test_a_synthetic_run_ends_with_the_commands_for_real_music(workspace, capsys):
    printed = ending(workspace, capsys, "svs-synthetic", "promoted", synthetic=True)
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
        report.write_text("<html></html>")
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

    with locked_decision_log(workspace, version["name"]) as decision_log:
        decision_log.decide("promote", "promoted", 1, "ana", "<b>mine</b>", judged([1, 1.1], champion=None))
    page = Path(svs("runs", "open", "--json").json["report"]).read_text()
    assert re.search(r"<main>\s*<section[^>]*>\s*<h2>Version 1 passed its test", page)
    assert f"/models/{version['name']}/1/worst-song" in page
    assert "&lt;b&gt;mine&lt;/b&gt;" in page

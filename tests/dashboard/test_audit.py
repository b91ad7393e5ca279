"""The audit on a data version's page."""

import html
import io
import re
from dataclasses import replace

import numpy as np
import soundfile

from svs.dashboard.tasks import Task, Tasks
from svs.data.versions.index import list_versions
from tests.commands import svs
from tests.dashboard.page_client import PageClient, text
from tests.dashboard.sample_workspace import MARKUP
from tests.evaluation.faulty_songs import HighPass, write_faulty_source
from tests.songs import RATE
from tests.tiny import write_params


def test_the_page_audits_a_version_and_serves_only_the_flagged_places(workspace, monkeypatch):
    monkeypatch.setattr("svs.steps.audit.open_model", lambda *_: HighPass())
    write_params("separate.backend=eager")
    version = svs("data", "prepare", write_faulty_source(swapped=MARKUP), "--json").json["version"]
    client = PageClient(workspace)
    assert "There is no champion yet" in text(client.send_form(f"/data/{version}/audit"))
    page = client.send_form(f"/data/{version}/audit", {"model": "1"})
    assert f"test/{MARKUP} swapped stems" in text(page)
    assert MARKUP not in page.text

    place = html.unescape(re.findall(r'<audio [^>]*src="([^"]+)"', page.text)[1])
    start = (int(re.search(r"(\d+)\.wav", place)[1]) - 2) * RATE
    stem = soundfile.read("source/train/late voice/accompaniment.wav")[0]
    np.testing.assert_array_equal(soundfile.read(io.BytesIO(client.get(place).content))[0], stem[start:])
    assert client.get(place.replace("accompaniment", "vocals")).status_code == 404


def test_an_audit_that_ends_while_the_page_is_made_is_still_polled(workspace, corpus, monkeypatch):
    task = Task("an audit")

    def end_after_the_read(*_):
        task.running = False

    monkeypatch.setattr(Tasks, "get", lambda tasks, task_id: replace(task))
    monkeypatch.setattr("svs.dashboard.pages.data.read_report", end_after_the_read)
    assert "data-live" in PageClient(workspace).get(f"/data/{corpus.version}?task={task.id}").text


def test_check_audits_with_the_champion_and_the_page_shows_it(client, workspace):
    version = list_versions(workspace)[0].version
    assert svs("data", "check", version, "--no-audit", "--json").json["audit"] is None
    audit = svs("data", "check", version, "--set", "separate.backend=eager", "--json").json["audit"]
    assert audit["notes"][0].startswith("The model trained on 3 of these songs")
    assert "Audited with the champion (svs version 1)" in text(client.get(f"/data/{version}"))

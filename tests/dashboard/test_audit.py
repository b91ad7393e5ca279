"""The audit on a data version's page."""

import html
import io
import re
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile

from svs.data.versions.index import list_versions
from svs.errors import UserError
from svs.models.folder import save_model
from tests.commands import svs
from tests.dashboard.page_client import PageClient, error_beside, text
from tests.dashboard.sample_workspace import MARKUP
from tests.evaluation.faulty_songs import HighPass, write_faulty_source
from tests.separation.fake_models import small_model
from tests.songs import RATE
from tests.tiny import write_params


def test_the_page_audits_a_version_and_serves_only_the_flagged_places(workspace, monkeypatch):
    monkeypatch.setattr("svs.steps.audit.open_model", lambda *_: HighPass())
    write_params("separate.backend=eager")
    version = svs("data", "prepare", write_faulty_source(swapped=MARKUP), "--json").json["version"]
    client = PageClient(workspace)
    assert "There is no champion yet" in text(client.send_form(f"/data/{version}/audit"))
    save_model(small_model(), Path("model"))
    page = client.send_form(f"/data/{version}/audit", {"model": "./model"})
    assert f"test/{MARKUP} swapped stems" in text(page)
    assert MARKUP not in page.text

    place = html.unescape(re.findall(r'<audio [^>]*src="([^"]+)"', page.text)[1])
    start = (int(re.search(r"(\d+)\.wav", place)[1]) - 2) * RATE
    stem = soundfile.read("source/train/late voice/accompaniment.wav")[0]
    np.testing.assert_array_equal(soundfile.read(io.BytesIO(client.get(place).content))[0], stem[start:])
    assert client.get(place.replace("accompaniment", "vocals")).status_code == 404


def test_a_failed_audit_stays_in_view_until_it_is_dismissed(client, workspace, monkeypatch):
    monkeypatch.setattr("svs.steps.audit.open_model", mock.Mock(side_effect=UserError("It is damaged.")))
    address = f"/data/{list_versions(workspace)[0].version}"
    assert "no version 9" in error_beside(client.send_form(f"{address}/audit", {"model": "9"}), "model")
    client.send_form(f"{address}/audit", {"model": "2"})
    for path in (address, "/data", "/"):
        assert "with the model 2 failed. It is damaged." in text(client.get(path))
    client.send_form(re.search(r'action="(/tasks/[^"]+)"', client.get(address).text)[1])
    assert "It is damaged." not in text(client.get(address))


def test_an_empty_model_field_means_the_champion_whatever_the_settings_name(client, workspace):
    write_params("separate.backend=eager", "data.audit.model=2")
    address = f"/data/{list_versions(workspace)[0].version}"
    assert 'name="model" value="2"' in client.get(address).text
    assert "Audited with the champion" in text(client.send_form(f"{address}/audit", {"model": ""}))


def test_check_audits_with_the_champion_and_the_page_shows_it(client, workspace):
    version = list_versions(workspace)[0].version
    assert svs("data", "check", version, "--no-audit", "--json").json["audit"] is None
    audit = svs("data", "check", version, "--set", "separate.backend=eager", "--json").json["audit"]
    assert audit["notes"][0].startswith("The model trained on 3 of these songs")
    assert "Audited with the champion (svs version 1)" in text(client.get(f"/data/{version}"))

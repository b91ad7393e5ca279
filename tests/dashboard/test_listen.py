import html
import io
import re

import numpy as np
import soundfile

import svs
from svs.dashboard import preview_cache
from svs.registry.gate.decisions import history
from tests.dashboard.page_client import text
from tests.dashboard.sample_workspace import MARKUP
from tests.songs import RATE, song
from tests.tiny import write_params


def player_audio(client, **query):
    page = client.poll_page(client.get("/listen", params=query))
    found = re.findall(r'name="take" value="([\w ]+)" data-audio="(.*?)"', page.text)
    return {label: soundfile.read(io.BytesIO(client.get(html.unescape(a)).content))[0] for label, a in found}


def upload(client, content, name="mine.wav"):
    headers = {"X-Form-Token": client.security.form_token}
    return client.post("/listen/uploads", files={"file": (name, content)}, headers=headers)


def wav(samples):
    file = io.BytesIO()
    soundfile.write(file, samples.T, RATE, "FLOAT", format="WAV")
    return file.getvalue()


def test_each_player_serves_the_audio_that_matches_its_label(client):
    write_params("separate.backend=eager")  # the others compute in bf16 where the CPU has it
    vocals, rest = player_audio(client), player_audio(client, stem="accompaniment")
    assert list(vocals) == ["Mixture", "Reference", "Champion", "Challenger"]
    np.testing.assert_allclose(vocals["Reference"] + rest["Reference"], vocals["Mixture"], atol=1e-6)
    np.testing.assert_allclose(vocals["Reference"], song([7, 0])["vocals"][0], atol=1e-4)
    for label, version in (("Champion", "1"), ("Challenger", "2")):
        direct = svs.load(version, backend="eager").separate(vocals["Mixture"], RATE)
        np.testing.assert_allclose(vocals[label], direct["vocals"], atol=1e-5)
        np.testing.assert_allclose(rest[label], direct["accompaniment"], atol=1e-5)


def test_a_verdicts_link_plays_its_worst_song_by_the_two_models_that_met(client, workspace):
    assert "Promote version 2" in text(client.get("/models/svs/2/worst-song"))
    client.send_form("/models/svs/2/promote")
    summary = history(workspace, "svs")[-1].summary
    shown = client.poll_page(client.get(summary.listen_path))
    assert html.unescape(re.search(r"<h2>(.*?) *</h2>", shown.text)[1]) == summary.worst_song
    assert re.search(r"Former champion 3 version 1 .* Champion 4 version 2", text(shown))


def test_an_upload_is_separated_and_its_name_is_never_a_path(client, tmp_path):
    mixture = sum(song(5, channels=2).values())
    key = upload(client, wav(mixture), f"../../{MARKUP}.wav").json()["song"]
    rows = player_audio(client, song=key)
    assert list(rows) == ["Mixture", "Champion", "Challenger"]
    np.testing.assert_array_equal(rows["Mixture"].T, mixture)
    assert f"../../{MARKUP}.wav" in text(client.get("/listen"))
    assert not list(tmp_path.rglob("*onerror*"))


def test_a_bad_upload_is_rejected_with_a_message_and_not_stored(client, workspace):
    audio = wav(song(5)["vocals"])
    assert "notes.txt" in text(upload(client, b"no audio here", "notes.txt"))
    write_params("serve.max_seconds=1")
    assert "longer than the limit" in text(upload(client, audio))
    write_params("serve.max_megabytes=0.01")
    assert upload(client, audio).status_code == 413
    assert preview_cache.uploads(workspace) == {}


def test_only_the_newest_songs_are_kept(client, workspace, monkeypatch):
    monkeypatch.setattr(preview_cache, "KEPT_SONGS", 2)
    for name in "abc":
        upload(client, wav(song(5)["vocals"]), name)
    assert sorted(preview_cache.uploads(workspace).values()) == ["b", "c"]


def test_an_unreadable_model_is_reported_with_its_version(client, workspace):
    for path in workspace.folder("artifacts").rglob("weights.safetensors"):
        path.write_bytes(b"")
    assert "version 1 cannot be read" in text(client.poll_page(client.get("/listen")))

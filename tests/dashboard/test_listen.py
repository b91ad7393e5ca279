import html
import io
import re
from pathlib import Path

import numpy as np
import soundfile

import svs
from svs.dashboard import takes
from tests.dashboard.stock import MARKUP
from tests.dashboard.visitor import words
from tests.songs import RATE, song
from tests.tiny import write_params


def heard(visitor, **query):
    page = visitor.settled(visitor.get("/listen", params=query))
    found = re.findall(r'name="take" value="(\w+)".*?<audio src="(.*?)"', page.text, re.S)
    return {label: soundfile.read(io.BytesIO(visitor.get(html.unescape(a)).content))[0] for label, a in found}


def upload(visitor, content, name="mine.wav"):
    headers = {"X-Form-Token": visitor.door.form_token}
    return visitor.post("/listen/uploads", files={"file": (name, content)}, headers=headers)


def wav(samples):
    file = io.BytesIO()
    soundfile.write(file, samples.T, RATE, "FLOAT", format="WAV")
    return file.getvalue()


def test_each_row_plays_what_its_label_says(visitor):
    vocals, rest = heard(visitor), heard(visitor, stem="accompaniment")
    assert list(vocals) == ["Mixture", "Reference", "Champion", "Challenger"]
    np.testing.assert_allclose(vocals["Reference"] + rest["Reference"], vocals["Mixture"], atol=1e-6)
    np.testing.assert_allclose(vocals["Reference"], song([7, 0])["vocals"][0], atol=1e-4)
    for label, version in (("Champion", "1"), ("Challenger", "2")):
        direct = svs.load(version).separate(vocals["Mixture"], RATE)
        np.testing.assert_allclose(vocals[label], direct["vocals"], atol=1e-5)
        np.testing.assert_allclose(rest[label], direct["accompaniment"], atol=1e-5)


def test_an_upload_is_separated_and_its_name_is_never_a_path(visitor, tmp_path):
    mixture = sum(song(5, channels=2).values())
    key = upload(visitor, wav(mixture), f"../../{MARKUP}.wav").json()["song"]
    rows = heard(visitor, song=key)
    assert list(rows) == ["Mixture", "Champion", "Challenger"]
    np.testing.assert_array_equal(rows["Mixture"].T, mixture)
    assert f"../../{MARKUP}.wav" in words(visitor.get("/listen"))
    assert not list(tmp_path.rglob("*onerror*"))


def test_a_bad_upload_is_refused_in_words_and_not_kept(visitor, workspace):
    audio = wav(song(5)["vocals"])
    assert "notes.txt" in words(upload(visitor, b"no audio here", "notes.txt"))
    write_params("serve.max_seconds=1")
    assert "longer than the limit" in words(upload(visitor, audio))
    write_params("serve.max_megabytes=0.01")
    assert upload(visitor, audio).status_code == 413
    assert takes.uploads(workspace) == {}


def test_only_the_newest_songs_are_kept(visitor, workspace, monkeypatch):
    monkeypatch.setattr(takes, "KEPT_SONGS", 2)
    for name in "abc":
        upload(visitor, wav(song(5)["vocals"]), name)
    assert sorted(takes.uploads(workspace).values()) == ["b", "c"]


def test_a_model_that_cannot_be_read_is_named(visitor, workspace, stocked):
    weights = [*Path(stocked[0].root, "artifacts").rglob("weights.safetensors")]
    kept = {path: path.read_bytes() for path in weights}  # MLflow knows them by their first path
    try:
        for path in weights:
            path.write_bytes(b"")
        assert "version 1 cannot be read" in words(visitor.settled(visitor.get("/listen")))
    finally:
        for path, content in kept.items():
            path.write_bytes(content)

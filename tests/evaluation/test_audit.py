"""The audit by ear, from the findings in one song to the songs that a data version leaves out."""

import pytest

from svs.evaluation.audit import audit_song
from svs.models.folder import save_model
from tests.commands import svs
from tests.data.helpers import noise, pairs, write
from tests.evaluation.faulty_songs import HighPass, write_faulty_source
from tests.separation.fake_models import separator_of, small_model
from tests.songs import RATE, song

V, A = song(0).values()
EAGER = ("--set", "separate.backend=eager")


@pytest.fixture
def model(monkeypatch):
    perfect = HighPass()
    monkeypatch.setattr("svs.steps.audit.open_model", lambda *_: perfect)
    return perfect


@pytest.mark.parametrize(
    ("vocals", "band", "faults"),
    [
        (V, A, []),
        (0 * V, A, []),
        (noise(0, 2) / 100, A, []),
        (A, V, ["swapped"]),
        (V, A + song(1)["vocals"], ["voice_in_accompaniment"]),
        (V, A + V / 6, ["voice_in_accompaniment"]),
        (V + A / 6, A, ["instruments_in_vocals"]),
        (V + A, 0 * A, ["instruments_in_vocals"]),
    ],
    ids=["clean", "silence", "hiss", "swapped", "a second voice", "bleed", "bleed into vocals", "a mix"],
)
def test_each_fault_is_named(vocals, band, faults):
    separate = separator_of(HighPass(), backend="eager").separate
    findings = audit_song(separate, {"vocals": vocals, "accompaniment": band}, RATE)
    assert [finding.fault for finding in findings] == faults


def test_only_a_swap_and_bleed_that_the_files_show_are_sure():
    separate = separator_of(HighPass(), backend="eager").separate
    songs = [(A, V), (V, A + V / 6), (V, A + song(1)["vocals"])]
    findings = [audit_song(separate, {"vocals": v, "accompaniment": a}, RATE)[0] for v, a in songs]
    assert [finding.sure for finding in findings] == [True, True, False]


def test_check_lists_the_worst_song_first_with_the_second_to_listen_at(model):
    command = ("data", "check", write_faulty_source(), "--model", "perfect", *EAGER)
    checked = svs(*command, "--json").json
    swapped, late = checked["audit"]["flagged"]
    assert (swapped["name"], late["name"], checked["tracks"]["test"]) == ("swapped", "late voice", 1)
    assert 9 <= late["findings"][0]["second"] < 12
    model.chunks_seen = 0
    shown = svs(*command).out
    assert "! test/swapped: swapped stems at 0:0" in shown
    assert shown.index("Listen before you trust") < shown.index("? train/late voice")
    assert model.chunks_seen == 0


def test_flagged_songs_can_be_left_out_of_a_version(model):
    options = (write_faulty_source(), "--set", "data.audit={model: 3, leave_out: true}", *EAGER, "--json")
    done = svs("data", "prepare", *options).json
    assert done["tracks"] == {"train": 1, "valid": 1, "test": 0}
    assert done["warnings"][-1].startswith("test/swapped: it is left out, because the model 3 hears swapped")
    assert svs("data", "check", *options).json["version"] == done["version"]
    assert "flags every song" in svs("data", "prepare", "source/test", *options[1:], status=2).err


def test_without_a_model_nothing_is_audited_or_left_out(workspace):
    source = write("source", pairs("ab"))
    assert svs("data", "check", source, "--json").json["audit"] is None
    assert not (workspace.root / "mlflow.db").exists()
    assert "there is no champion" in svs("data", "prepare", source, "--set", "data.audit.leave_out=true").err


def test_a_champion_of_synthetic_data_audits_real_songs_only_when_it_is_named(model, monkeypatch):
    monkeypatch.setattr("svs.steps.audit._champion", lambda *_: ("svs-synthetic", 1))
    command = ("data", "check", write_faulty_source(), *EAGER, "--json")
    assert "--no-audit skips that" in svs(*command).err
    model.provenance = model.provenance.model_copy(update={"synthetic": True})
    skipped = svs(*command)
    assert (skipped.json["audit"], "are not audited" in skipped.err) == (None, True)
    assert "no judge of real music" in svs(*command, "--model", "champion").json["audit"]["notes"][0]


def test_a_champion_of_synthetic_data_audits_a_stored_synthetic_version(model, monkeypatch):
    monkeypatch.setattr("svs.steps.audit._champion", lambda *_: ("svs-synthetic", 1))
    model.provenance = model.provenance.model_copy(update={"synthetic": True})
    few = "data.synthetic={train_songs: 3, test_songs: 1, seconds: 2, sample_rate: 8000}"
    version = svs("data", "prepare", "synthetic", "--set", few, "--json").json["version"]
    assert svs("data", "check", version, *EAGER, "--json").json["audit"]["songs"] == 4


def test_a_model_without_vocals_is_refused(tmp_path):
    save_model(small_model(stems=("drums",)), tmp_path / "drums")
    refusal = svs("data", "check", write("source", pairs("a")), "--model", "./drums", status=2)
    assert "needs a model that separates vocals" in refusal.err

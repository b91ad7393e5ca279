import shlex
import shutil
from pathlib import Path

from svs.data.versions.store import DvcStore
from svs.workspace import Workspace
from tests.commands import svs
from tests.data.helpers import noise, pairs, write
from tests.tiny import write_params

FOLDERS = ["train/a", "valid/[red]b", "test/c"]


def test_check_prepare_and_list_agree():
    assert "no data version yet" in svs("data", "list").out
    source = write("source", pairs(FOLDERS) | {"notes.txt": ""})
    checked = svs("data", "check", source, "--json").json
    assert svs("data", "list", "--json").json == []
    done = svs("data", "prepare", source, "--json")
    (listed,) = svs("data", "list", "--json").json
    for key in ("version", "sample_rate", "channels", "stems", "tracks", "warnings"):
        assert checked[key] == done.json[key] == listed[key]
    assert checked["left_out"] == {"notes.txt": "it is not named like audio"}
    assert checked["songs"][0]["files"]["vocals"] == ["train/a/vocals.wav"]
    assert "notes.txt" in done.err

    assert listed["version"][:12] in svs("data", "list").out
    assert "1 train, 1 valid, 1 test" in svs("data", "prepare", listed["version"][:12]).out
    assert "✓ valid/[red]b (0.2 s, accompaniment, vocals)" in svs("data", "check", listed["version"]).out


def test_check_reports_every_song_before_it_fails():
    source = write("source", pairs(FOLDERS) | {"train/a/vocals.wav": "", "test/c/vocals.wav": 0 * noise(0)})
    shown = svs("data", "check", source, status=2).out
    assert "! train/a (not used)\n  Error: train/a/vocals.wav is empty" in shown
    assert "\n  Warning: vocals is silent." in shown
    assert "Errors: 1. Warnings: 1." in shown
    assert svs("data", "check", source, "--json", status=2).json["version"] is None


def test_check_shows_each_files_stem_and_a_setting_that_overrules_it():
    voice, band = noise(0, 1), noise(1, 1)
    write("source/s", {"vocals.wav": voice, "background.wav": voice + band, "Anna's [1].wav": 0 * band})
    shown = svs("data", "check", "source").out
    assert "    s/vocals.wav → vocals: " in shown
    assert "s/background.wav → mixture: it holds s/vocals.wav (to overrule: --set data.correct_by" in shown
    by_name = shlex.split(shown.partition("or `ignore`: ")[2].splitlines()[0].replace("STEM", "bass"))
    overruled = svs("data", "check", "source", *by_name, "--set", "data.correct_by_audio=false", "--json")
    stems = [one["stem"] for one in overruled.json["songs"][0]["assignments"]]
    assert stems == ["bass", "accompaniment", "vocals"]


def test_the_source_and_the_names_of_stems_come_from_the_settings():
    write(".", {"stems/a/Anna.wav": noise(0), "stems/a/band.wav": noise(1)})
    write(".", {"params.yaml": "data:\n  source: stems\n  stem_names: {vocals: [Anna]}\n"})
    done = svs("data", "prepare", "--set", "data.stem_names.accompaniment=band", "--json")
    assert done.json["stems"] == ["accompaniment", "vocals"]


def test_a_wrong_source_gets_one_message():
    assert svs("data", "prepare", "nowhere", status=2).err.startswith("Error: There is no folder")


def test_an_old_version_of_songs_shorter_than_a_chunk_trains_after_its_source_is_gone():
    write_params()
    source = write("source", pairs(["train/a", "train/b", "valid/c"], seconds=0.02))
    version = svs("data", "prepare", source, "--json").json["version"]
    shutil.rmtree(source)
    shutil.rmtree(DvcStore(Workspace.current()).folder(version))
    assert svs("train", "--data", version[:8], "--steps", 2, "--out", "model", "--json").json["steps"] == 2
    assert version in Path("model/model.json").read_text()

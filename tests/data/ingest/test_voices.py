"""Telling the lead from the backing vocals."""

import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from svs.data.ingest.check import check
from svs.data.ingest.layouts.detect import find_tracks
from svs.data.ingest.sources import Source
from svs.data.ingest.sources.tree import Folder
from svs.data.stems import BACKING, LEAD
from svs.settings.schema import DataSettings
from svs.workspace import Workspace
from tests.data.helpers import assert_songs, ingested, noise, settings_for, write

GUESSED_LEAD = f"{LEAD}?"
GUESSED_BACKING = f"{BACKING}?"
ONE, TWO, THREE, BAND = (noise(seed, seconds=3) for seed in range(4))
GROUPS = {"LV": LEAD, "LeadVox": LEAD, "BV": BACKING, "BackingVox": BACKING, "Choir": BACKING}


def found_in(files, texts=None, **data):
    folder = write("source", dict.fromkeys(files, "") | (texts or {}))
    return find_tracks(Source("source", Folder(folder)), DataSettings(**data), divided=True)


def voices_in(files, texts=None, **data):
    """Each file of the vocals with its stem, which ends in a question mark if it is a guess."""
    parts = [part for track in found_in(files, texts, **data).tracks for part in track.parts]
    return {str(part.file): part.voice.stem + "?" * part.voice.is_guess for part in parts if part.voice}


@pytest.mark.parametrize(
    ("stem", "names"),
    [
        (LEAD, "LeadVox|lead_vocals|07_LeadVoxDT2|LEAD VOCALS - U47|LV|LVox|Vox Main|Ld Vox|vocals/lead"),
        (BACKING, "BV|BGVOX2|BVox|Harmony|Choir|backing_vocals|Vox - Background|BGV Anna|Gang Vox"),
        (BACKING, "Backing Vocals/Anna|Lead Vocals/Harmony 1"),
        (GUESSED_LEAD, "Vocals|Vox 2|Vox Dbl|Chorus Vox|Singer|Lead Anna Vox"),
        (GUESSED_BACKING, "LeadVoxHarm|Vox AdLibs|Vocoder|Choir Solo"),
    ],
)
def test_studios_names(stem, names):
    files = [f"song {index}/{name}.wav" for index, name in enumerate(names.split("|"))]
    band = [f"song {index}/Kick.wav" for index in range(len(files))]
    assert voices_in([*files, *band]) == dict.fromkeys(files, stem)


@pytest.mark.parametrize(
    "files",
    [
        ["Harmony/Harmony - Vocals.wav", "Harmony/Harmony - Drums.wav"],
        ["Choir Boys/vocals.wav", "Choir Boys/drums.wav"],
        ["vocals/Back.wav", "instrumental/Back.wav", "instrumental/Rain.wav"],
        ["Back Home (Acapella).wav", "Back Home (Instrumental).wav"],
        ["01/Take the Lead - Vox.wav", "01/Take the Lead - Bass.wav"],
    ],
    ids=lambda files: files[0],
)
def test_a_songs_title_tells_no_voice(files):
    assert voices_in(files) == {files[0]: GUESSED_LEAD}


def test_folders_of_stems_and_one_flat_folder():
    stems = (LEAD, BACKING, "instrumental")
    files = [f"train/{stem}/{song}.wav" for stem in stems for song in ("Back Home", "Rain")]
    files += [f"test/{song} - {stem}.wav" for stem in stems for song in ("Lead Me", "Snow")]
    voices = [sorted(p.voice.stem for p in track.parts if p.voice) for track in found_in(files).tracks]
    assert voices == [[BACKING, LEAD]] * 4
    assert all(stem in file for file, stem in voices_in(files).items())


def test_a_further_voice_beside_the_lead_is_guessed_to_be_backing():
    assert voices_in(["s/Lead Vox.wav", "s/Vox Anna.wav", "s/Kick.wav"])["s/Vox Anna.wav"] == GUESSED_BACKING


def test_backing_alone_is_the_band_and_is_named():
    (warning,) = found_in(["s/Lead Vox.wav", "s/Backing.wav", "s/Instrumental.wav"]).warnings
    assert f"could also mean {BACKING}: s/Backing.wav" in warning


def test_own_names_settle_a_voice_and_leave_the_others_alone():
    files = ["a/Vox.wav", "a/BackingVox.wav", "a/No Vox.wav", "b/Vox.wav", "b/Anna.wav", "b/LeadVoxDT.wav"]
    own = {LEAD: ["Vox", "Anna"], BACKING: ["b/Vox", "*DT"]}
    assert voices_in([*files, "b/Kick.wav"], stem_names=own) == {
        "a/Vox.wav": LEAD,
        "a/BackingVox.wav": BACKING,
        "b/Vox.wav": BACKING,
        "b/Anna.wav": LEAD,
        "b/LeadVoxDT.wav": BACKING,
    }


def test_a_manifests_columns_decide_before_the_files_names():
    sheet = "track,lead_vocals,BV,vocals,accompaniment\nRain,bv.wav,2.wav,,3.wav\nSnow,,,4.wav,5.wav"
    found = voices_in(["bv.wav", "2.wav", "3.wav", "4.wav", "5.wav"], {"manifest.csv": sheet})
    assert found == {"bv.wav": LEAD, "2.wav": BACKING, "4.wav": GUESSED_LEAD}


@pytest.mark.parametrize("space", " _")
def test_moisesdbs_track_types(space):
    types = {
        "lead male singer": LEAD,
        "lead female singer": LEAD,
        "background vocals": BACKING,
        "human choir": BACKING,
        "other (vocoder, beatboxing etc)": GUESSED_BACKING,
    }
    tracks = [
        {"id": str(index), "extension": "wav", "trackType": name.replace(" ", space)}
        for index, name in enumerate(types)
    ]
    index = json.dumps({"song": "Rain", "stems": [{"stemName": "vocals", "tracks": tracks}]})
    files = [f"4f2a/vocals/{track['id']}.wav" for track in tracks]
    assert voices_in(files, {"4f2a/data.json": index}) == dict(zip(files, types.values(), strict=True))


def test_medleydbs_instruments_and_components():
    entries = {
        ("male singer", "melody"): LEAD,
        ("female rapper", "melody"): LEAD,
        ("vocalists", ""): BACKING,
        ("female singer", ""): GUESSED_BACKING,
        ("vocalists", "melody"): GUESSED_BACKING,
    }
    stems = {
        f"S0{index}": {"filename": f"A_B_STEM_0{index}.wav", "instrument": instrument, "component": component}
        for index, (instrument, component) in enumerate(entries)
    }
    files = [f"A_B/A_B_STEMS/{stem['filename']}" for stem in stems.values()]
    found = voices_in(files, {"A_B/A_B_METADATA.yaml": json.dumps({"stems": stems})})
    assert found == dict(zip(files, entries.values(), strict=True))


def test_the_parts_add_up_to_the_same_vocals_and_a_song_may_lack_backing():
    files = {"a/LeadVox": ONE, "a/BV1": TWO, "a/BV2": THREE, "a/Vocals": ONE + TWO + THREE, "a/Inst": BAND}
    files |= {"b/LeadVox": TWO, "b/Inst": THREE}
    source = write("source", {f"test/{name}.wav": samples for name, samples in files.items()})
    whole, _ = ingested(source)
    found, corpus = ingested(source, divided=True)
    a = {LEAD: ONE, BACKING: TWO + THREE, "accompaniment": BAND}
    assert_songs(corpus, {"a": a, "b": {LEAD: TWO, "accompaniment": THREE}})
    np.testing.assert_array_equal(corpus.stem(corpus.songs()[0], "vocals"), ONE + TWO + THREE)
    np.testing.assert_array_equal(corpus.stem(corpus.songs()[0], "karaoke"), BAND + TWO + THREE)
    assert found.warnings == whole.warnings  # the bus is left out, and so needs no guess
    assert [e.decoded.mix_digest for e in found.entries] == [e.decoded.mix_digest for e in whole.entries]


def test_a_mixtures_level_corrects_both_parts():
    files = {"s/LeadVox.wav": ONE, "s/BV.wav": TWO, "s/mixture.wav": BAND / 8 + (ONE + TWO) / 2}
    _, corpus = ingested(write("source", files, subtype="FLOAT"), divided=True)
    for stem, expected in {LEAD: ONE / 2, BACKING: TWO / 2, "accompaniment": BAND / 8}.items():
        np.testing.assert_allclose(corpus.part(corpus.songs()[0], stem), expected, atol=1e-3)


def test_every_guess_is_named_with_the_setting_that_settles_it():
    files = {"a/Vox.wav": ONE, "a/Inst.wav": BAND, "b/mixture.wav": TWO + THREE, "b/Inst.wav": THREE}
    source = write("source/test", files)

    def report(**data):
        return check(Workspace.current(), settings_for(source, **data).data, divided=True)

    count, no_backing, guess, derived = report().warnings
    assert "could be the lead or backing vocals: 1." in count
    assert no_backing.startswith("No song has backing vocals")
    assert guess == f"test/a: a/Vox.wav could be the lead or backing vocals, and is taken as {LEAD}."
    assert derived.startswith(f"test/b: its vocals have no file, and are taken as {LEAD}")
    voice = report().songs[0].assignments[1]
    assert (voice.stem, voice.overrule) == (LEAD, f'data.stem_names.{BACKING}=["a/Vox"]')
    assert report(stem_names={BACKING: ["a/Vox"]}).warnings == [derived]


def test_the_track_names_of_real_studios(real_data):
    """`-s` prints the counts of docs/figures.md."""
    with Path(real_data, "track-names.csv").open(encoding="utf-8") as file:
        groups = {f"{row['song']}/{row['file']}": row["group"] for row in csv.DictReader(file)}
    voices = voices_in(groups)
    stated = {file: GROUPS.get(group.rstrip("123"), "unstated") for file, group in groups.items()}
    counts = Counter((stated[file], voices.get(file)) for file in groups)
    print(sorted(counts.items(), key=str))
    assert counts[LEAD, LEAD] >= 310
    assert counts[BACKING, BACKING] >= 721
    assert counts[LEAD, BACKING] == counts[BACKING, LEAD] == 0  # no wrong voice without a warning

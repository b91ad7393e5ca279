"""Names and folders as studios, shops and editors write them. Nothing is decoded here."""

import csv
import re
from collections import defaultdict
from pathlib import Path

import pytest

from svs.data.ingest.layouts.detect import find_tracks
from svs.data.ingest.sources import Source
from svs.data.ingest.sources.tree import Folder
from svs.settings.schema import DataSettings
from tests.data.helpers import write

V, A, M = "vocals", "accompaniment", "mixture"


def found_in(files, root="source", **data):
    folder = write(root, dict.fromkeys(files, ""))
    return find_tracks(Source(root, Folder(folder)), DataSettings(**data))


def songs_in(files, **data):
    """`{song: {file: stem}}`."""
    return {t.name: {str(p.file): p.stem for p in t.parts} for t in found_in(files, **data).tracks}


def part_of(found, name):
    (part,) = (part for track in found.tracks for part in track.parts if part.file.stem == name)
    return part


@pytest.mark.parametrize(
    ("name", "alternative"),
    [
        ("Vocals - Backing", None), ("Vox - Background", None), ("Vocals - Master", None),
        ("Vocals_mixdown", None), ("leadvox", None), ("BGVOX2", None), ("Band - Lead Vox 1 - M80", None),
        ("Vocals (Reverb Removed)", None), ("Vocal Off Axis", None), ("LV", None),
        ("Vocals Tom", "drums"), ("Tom Vocals", "drums"), ("Vocals-Bass-M80", "bass"),
        ("VOX KEYS_M80", "other"), ("Choir - Bass", "bass"), ("Drums - Vocal Mic", "drums"),
        ("Soprano 2", "other"), ("Vocoder", "other"), ("Vocal Version", "mixture"),
    ],
)  # fmt: skip
def test_a_voice_is_vocals_with_a_warning_where_its_name_has_two_readings(name, alternative):
    found = found_in([f"s/{name}.wav", "s/Vocals.wav", "s/Kick.wav"])
    assert (len(found.tracks), part_of(found, name).stem, part_of(found, "Vocals").stem) == (1, V, V)
    assert part_of(found, name).alternative == alternative
    assert [f"s/{name}.wav" in warning for warning in found.warnings] == [True] * bool(alternative)


def test_the_users_own_name_settles_two_readings():
    found = found_in(["s/Vocals Tom.wav", "s/Kick.wav"], stem_names={"vocals": ["Vocals Tom"]})
    assert (found.warnings, part_of(found, "Vocals Tom").reason) == ([], "data.stem_names")


@pytest.mark.parametrize(
    "name",
    ["Vocals Removed", "vocals_removed", "Rain (Vocals Removed)", "Rain - Vocals (Muted)", "Lead Vocal Off",
     "removed vocals", "Vocal-less", "No Vocals - Mix", "Instrumental - Master", "Instrumental with BVs"],
)  # fmt: skip
def test_a_file_without_the_vocals_is_the_accompaniment(name):
    files = {f"s/{name}.wav": A, "s/mixture.wav": M}
    assert songs_in(files) == {"s": files}


def test_only_a_removed_instrument_is_left_out():
    found = found_in(["s/Vocals.wav", "s/Drums Removed.wav", "s/Guitar Muted.wav"])
    assert [file.stem for file in found.left_out] == ["Drums Removed"]


@pytest.mark.parametrize("title", ["My Voice", "Voices", "Vox Populi", "Singing in the Rain"])
@pytest.mark.parametrize("pattern", ["{} - {}.wav", "export/{}_{}.wav"])
def test_a_voice_in_a_songs_title_says_nothing(title, pattern):
    stems = (V, "drums", "bass")
    songs = {song: {pattern.format(song, stem): stem for stem in stems} for song in (title, "Snow")}
    assert songs_in([file for files in songs.values() for file in files]) == songs


@pytest.mark.parametrize("folder", ["", "album/"])
@pytest.mark.parametrize("number", ["{:02} ", "{}. ", "{:02} - ", "1-{:02} ", "{:03}_"])
def test_numbered_songs_in_one_folder_are_a_song_each(folder, number):
    versions = [("Rain", " (Acapella)", V), ("Rain", " (Instrumental)", A), ("Snow", " (Acapella)", V),
                ("Snow", " (Instrumental)", A), ("Snow", "", M)]  # fmt: skip
    songs = defaultdict(dict, Fog={"more/Fog/vocals.wav": V})
    for count, (title, version, stem) in enumerate(versions, 1):
        songs[title][f"{folder}{number.format(count)}{title}{version}.wav"] = stem
    assert songs_in([file for files in songs.values() for file in files]) == songs


@pytest.mark.parametrize(
    "songs",
    [
        {"01 Intro": {"01 Intro - Vocals.wav": V, "01 Intro - Inst.wav": A},
         "07 Intro": {"07 Intro - Vocals.wav": V, "07 Intro - Inst.wav": A}},
        {"01": {"01_vocals.wav": V, "01_drums.wav": "drums"},
         "02": {"02_vocals.wav": V, "02_drums.wav": "drums"}},
        {"Rain": {"vocals_Rain.wav": V, "drums_Rain.wav": "drums"},
         "Snow": {"vocals_Snow.wav": V, "drums_Snow.wav": "drums"}},
        {"Rain": {"Acapellas/01 Rain.wav": V, "Instrumentals/04 Rain.wav": A},
         "Snow": {"Acapellas/02 Snow.wav": V, "Instrumentals/05 Snow.wav": A}},
        {"Rain": {"Rain.wav": M, "Rain (Instrumental Version).wav": A}},
        {"Rain": {"Rain (Original Mix).wav": M, "Rain [Official Instrumental].wav": A},
         "Snow": {"Snow.wav": M, "Snow - Karaoke Version.wav": A}},
        {"Rain": {"Rain/Vocals_mixdown.wav": V, "Rain/Instrumental_mixdown.wav": A}},
        {"Rain": {"Rain_Vocals_mixdown.wav": V, "Rain_mixdown.wav": M}},
        {"Band_Rain": {"Band_Rain(Bass_Custom_Backing_Track).wav": "bass", "Band_Rain.wav": M,
                       "Band_Rain(Lead_Vocal_Custom_Backing_Track).wav": V},
         "Band_Snow": {"Band_Snow(Drum_Kit_Custom_Backing_Track).wav": "drums",
                       "Band_Snow(Backing_Vocals_Custom_Backing_Track).wav": V}},
        {"Piano Man": {"Piano Man (Instrumental).wav": A, "Piano Man (Vocals).wav": V},
         "My Voice": {"My Voice (Instrumental).wav": A, "My Voice (Vocals).wav": V}},
        {"Rain": {"Rain - Drums.wav": "drums", "Rain - Bass.wav": "bass", "Rain (Mix).wav": M},
         "Snow": {"Snow - Drums.wav": "drums", "Snow - Bass.wav": "bass"}},
        {"s": {"s/Bass (Karaoke).wav": "bass", "s/Piano (Karaoke).wav": "piano"}},
        {"s": {"s/Drums - Singer.wav": "drums", "s/Vocals - Singer.wav": V}},
    ],
    ids=lambda songs: next(iter(next(iter(songs.values())))),
)  # fmt: skip
def test_titles_pair_the_files_of_each_song(songs):
    assert songs_in([file for files in songs.values() for file in files]) == songs


@pytest.mark.parametrize("folder", ["", "Rain/", "all/Rain/"])
@pytest.mark.parametrize(
    "files",
    [
        {"Vocals-1-MicA": V, "Vocals-2-MicA": V, "Drums-Tom1-MicA": "drums", "Drums-Tom2-MicA": "drums"},
        {"Vocals-U87": V, "Guitar-U87": "guitar", "Vocals-SM57": V, "Snare-SM57": "drums"},
        {"Verse Vox": V, "Verse Gtr": "guitar", "Chorus Vox": V, "Chorus Gtr": "guitar"},
        {"Ann Vox": V, "Ann Gtr": "guitar", "Bob Vox": V, "Bob Bass": "bass", "Drums": "drums"},
        {"Vocals 1": V, "Vocals 2": V, "Synth 1": "other", "Synth 2": "other"},
        {"Sub": "sub", "Sub Bass": "bass", "Vox": V, "Vox - BV": V, "Kick": "drums"},
        {"Vocals/Anna": V, "Drums/Kick In": "drums", "Drums/Room": "drums", "Guitars/Gtr 1": "guitar"},
        {"Vocals/Mic 1": V, "Vocals/Mic 2": V, "Drums/Mic 1": "drums", "Drums/Mic 2": "drums"},
        {"Vocals/Lead/a": V, "Vocals/BVs/b": V, "Drums/Kick/in": "drums", "Drums/Snare/top": "drums"},
        {"Vocals/Lead": V, "Rhythm Section/Kick": "drums", "Rhythm Section/Bass": "bass"},
        {"Vocals": V, "Band/Kick": "drums", "Overdubs/Piano": "piano"},
    ],
    ids=lambda files: next(iter(files)),
)
def test_one_songs_folder_is_not_torn(folder, files):
    files = {f"{folder}{name}.wav": stem for name, stem in files.items()}
    beside = ["all/Snow/vocals.wav", "all/Snow/bass.wav"] if folder.startswith("all") else []
    assert [song for name, song in songs_in([*files, *beside]).items() if name != "Snow"] == [files]


def test_folders_of_songs_are_not_joined():
    files = ["Piano/drums.wav", "Piano/bass.wav", "Rain/drums.wav", "Rain/bass.wav", "Snow/vocals.wav"]
    assert {"Rain", "Snow"} <= songs_in(files).keys()


@pytest.mark.parametrize("pattern", ["{0}/{1}", "{0}/{0}_{1}", "{0}/{1}/{0}", "{0} - {1}", "{1}/{0}"])
def test_titles_that_look_like_sides_voices_or_versions_stay_songs(pattern):
    titles = ("Turn Left", "Turn Right", "Whisper", "Master of Puppets", "Rain (Live)", "Rain")
    songs = {t: {f"{pattern.format(t, stem)}.wav": stem for stem in (V, "drums")} for t in titles}
    assert songs_in([file for files in songs.values() for file in files]) == songs


def test_two_titles_that_are_taken_as_one_song_get_a_warning():
    (warning,) = found_in(["a/Rain - Vocals.wav", "a/Snow - Inst.wav"]).warnings
    assert "a/Rain - Vocals.wav, a/Snow - Inst.wav have different titles" in warning


@pytest.mark.parametrize(
    ("pattern", "stem"),
    [("Instrumental.{}", A), ("Mix_{}", M), ("Rhodes ({})", "rhodes"), ("Piano {} DI", "piano"), ("s.{}", M)],
)
@pytest.mark.parametrize("marks", [("L", "R"), ("left", "right")])
def test_two_sides_are_one_stem(pattern, stem, marks):
    left, right = map(pattern.format, marks)
    found = found_in([f"s/{left}.wav", f"s/{right}.wav", "s/Vocals L.wav"])
    parts = [part_of(found, name) for name in (left, right, "Vocals L")]
    assert [(part.stem, part.side) for part in parts] == [(stem, "left"), (stem, "right"), (V, None)]


@pytest.mark.parametrize(
    "files",
    [
        ["Acapellas/Rain.wav", "Acapellas/Snow.wav", "Instrumentals/Wind.wav"],
        ["vocals/1.wav", "vocals/2.wav", "instrumental/3.wav", "instrumental/4.wav"],
        ["a/Acapellas/Rain.wav", "a/Acapellas/Fog.wav", "b/Instrumentals/Ice.wav", "b/Instrumentals/Sun.wav"],
        ["x/Rain (Acapella).wav", "x/Snow (Acapella).wav", "x/Wind (Instrumental).wav"],
    ],
    ids=lambda files: files[0],
)
def test_unrelated_acapellas_and_instrumentals_are_a_song_each(files):
    assert [len(track.parts) for track in found_in(files).tracks] == [1] * len(files)


def test_each_file_has_the_reason_for_its_stem():
    found = found_in(["s/Lead Vox.wav", "s/drums/a.wav", "s/s.wav", "s/Erhu.wav"])
    assert {part.file.stem: part.reason for part in found.tracks[0].parts} == {
        "Lead Vox": 'its name has "vox"',
        "a": "its folder is called drums",
        "s": "it is named like the song",
        "Erhu": "its name is no known stem's",
    }


def test_the_track_names_of_real_studios(real_data):
    with Path(real_data, "track-names.csv").open(encoding="utf-8") as file:
        groups = {f"{row['song']}/{row['file']}": row["group"] for row in csv.DictReader(file)}
    songs = songs_in(groups)
    assert songs.keys() == {file.partition("/")[0] for file in groups}

    voices = {file for file, group in groups.items() if re.search("(?i)^lv$|^bv$|vox|voc|choir", group)}
    vocals = {file for files in songs.values() for file, stem in files.items() if stem == V}
    assert len(voices - vocals) <= 2
    assert len(vocals - voices) <= 10

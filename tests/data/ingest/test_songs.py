"""What a song is does not depend on what its tracks are called, and a guessed stem is heard or named."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from svs.audio.convert import delay, resample
from svs.data.ingest.layouts.detect import find_tracks
from svs.data.ingest.sources import Source
from svs.data.ingest.sources.tree import Folder
from svs.errors import UserError
from svs.settings.schema import DataSettings
from tests.audio.helpers import encode
from tests.data.helpers import assert_songs, ingested, noise, write
from tests.songs import RATE

V, A, M = "vocals", "accompaniment", "mixture"
ONE, TWO, KEYS, BASS = (noise(seed, seconds=1) for seed in range(4))


def found_in(files, **data):
    """`files` maps each name, without its extension, to its samples."""
    shutil.rmtree("source", ignore_errors=True)
    folder = write("source", {f"{name}.wav": samples for name, samples in files.items()})
    return find_tracks(Source("source", Folder(folder)), DataSettings(**data))


def stems_in(found):
    return {track.name: {part.file.stem: part.stem for part in track.parts} for track in found.tracks}


def export(pattern, tracks, titles=("Snow", "Rain")):
    """Songs of different lengths, each with these tracks."""
    return {
        pattern.format(number=number, title=title, track=track): noise([number, index], 0.25 + number / 8)
        for number, title in enumerate(titles, 1)
        for index, track in enumerate(tracks)
    }


@pytest.mark.parametrize("pattern", ["Snow - {}", "Snow_{}", "Snow {}", "Snow ({})"])
@pytest.mark.parametrize(
    "voices", [("Vox Main", "Vox High"), ("Anna Vox", "Bea Vox"), ("Vox", "Vox Harmony")]
)
def test_a_song_with_several_voices_and_its_mix_is_one(pattern, voices):
    tracks = dict(zip(voices, (ONE, TWO), strict=True)) | {"Keys": KEYS, "Bass": BASS}
    tracks["Mix"] = sum(tracks.values())
    found, corpus = ingested(write("source/test", {f"{pattern.format(n)}.wav": s for n, s in tracks.items()}))
    assert_songs(corpus, {"Snow": {V: ONE + TWO, "other": KEYS, "bass": BASS}})
    assert found.warnings == []


def test_players_of_one_length_are_a_song_if_a_mixture_or_the_other_folders_show_it():
    players = {"Ann Vox": ONE, "Ann Gtr": KEYS, "Bob Vox": TWO, "Bob Bass": BASS}
    (warning,) = found_in(players).warnings
    assert "have one length, but are taken as different songs" in warning
    assert len(found_in(players | {"Bounce v3": sum(players.values())}).tracks) == 1
    assert list(stems_in(found_in(export("{title}/{track}", players)))) == ["Rain", "Snow"]


def test_another_title_of_another_length_in_a_songs_folder_is_named():
    files = {"a/Rain - Vox": ONE, "a/Rain - Bass": BASS, "a/Snow - Vox": TWO[:, : RATE // 2], "b/Vox": KEYS}
    (warning,) = found_in(files).warnings
    assert "a/Snow - Vox.wav have different titles, but are taken as one song" in warning


def test_clips_of_one_length_stay_songs():
    files = {
        f"{folder}/Band - {title} - {stem}": ONE for folder in "ab" for title in "XY" for stem in (V, "bass")
    }
    assert len(found_in(files).tracks) == 4
    files = {f"{title} - {stem}": ONE for title in ("Rain", "Rain Dance") for stem in (V, "bass")}
    assert len(found_in(files).tracks) == 2


@pytest.mark.parametrize(
    "pattern", ["{title}/{number}.{title}_Stem_{track}", "{number}.{title}_Stem_{track}"]
)
@pytest.mark.parametrize("names", [{V: ["VOX LEAD"], A: ["*"]}, {A: ["*"], V: ["vox lead"]}])
def test_the_users_names_choose_stems_and_leave_the_songs(pattern, names):
    tracks = {"VOX LEAD": V, "VOX BV": A, "HH": A, "BASS": A, "MASTER": M}
    found = found_in(export(pattern, tracks), stem_names=names)
    songs = [
        {name.partition("_Stem_")[2]: s for name, s in song.items()} for song in stems_in(found).values()
    ]
    assert (songs, found.warnings) == ([tracks, tracks], [])


@pytest.mark.parametrize("pattern", ["{title}/{track}", "{track}/{title}", "{title}_{track}"])
def test_songs_of_finer_stems_are_songs_before_those_are_named(pattern):
    files = dict.fromkeys(export(pattern, ["kick", "snare"]), ONE)
    assert len(found_in(files).tracks) == 2
    found = found_in(files, stem_names={"kick": "kick", "snare": "snare"})
    assert [[part.stem for part in track.parts] for track in found.tracks] == [["kick", "snare"]] * 2


def test_which_pattern_wins():
    files = dict.fromkeys(["s/Lead Vox", "s/Scratch Vox", "s/Old Vox", "s/Vocals/Talk", "s/Extra/Moog"], ONE)
    names = {"other": ["*", "Moog"], "ignore": ["scratch*", "talk"], V: ["vox"], "guide": ["Old Vox"]}
    stems = {"Lead Vox": V, "Old Vox": "guide", "Moog": "other"}
    assert stems_in(found_in(files, stem_names=names)) == {"s": stems}


def test_a_song_that_is_called_like_a_users_name_is_no_folder_of_stems():
    found = found_in(export("{title}/{track}", ["Anna", "Beds"], ["Anna", "Rain"]), stem_names={V: "Anna"})
    assert stems_in(found) == {title: {"Anna": V, "Beds": "beds"} for title in ("Anna", "Rain")}


@pytest.mark.parametrize(
    "pattern", ["{title}/{title}_Stem_{track}", "{number}/{track}_{title}_v2", "{title} Print {track}"]
)
def test_words_that_all_files_share_mean_nothing(pattern):
    found = found_in(export(pattern, ["VOX", "HH", "CLAP", "KICK"], ["Snow", "Bass Line", "My Voice"]))
    assert [sorted(song.values()) for song in stems_in(found).values()] == [["clap", "drums", "hh", V]] * 3
    (warning,) = found.warnings
    assert "they count as accompaniment: clap, hh (" in warning


SMOOTH = [resample(noise(seed, seconds=1.5), RATE, 44_100) for seed in range(4)]


@pytest.mark.parametrize(
    ("name", "rate"),
    [("Snow_VOX_small.mp3", 22_050), ("Snow_VOX (1).m4a", 48_000), ("preview.ogg", 44_100),
     ("Snow_VOX lo.wav", 8000)],
)  # fmt: skip
def test_a_poorer_copy_is_counted_once(name, rate):
    write("source/Snow", {"Snow_VOX.wav": SMOOTH[0], "Snow_BASS.wav": SMOOTH[1]}, 44_100)
    (clean,) = ingested("source")[1].songs()
    copy = resample(delay(SMOOTH[0], 105), 44_100, rate)
    if name.endswith(".m4a"):
        encode(f"source/Snow/{name}", copy, rate, codec="aac")
    else:
        write("source/Snow", {name: copy}, rate)
    found, corpus = ingested("source")
    assert corpus.songs() == [clean]
    assert found.entries[0].warnings == [
        f"Snow/{name} is a poorer copy of Snow/Snow_VOX.wav, so it is left out"
    ]


def test_a_lossy_track_is_no_copy_of_the_bus_that_it_dominates():
    files = {"Vox.ogg": SMOOTH[0], "BV.ogg": SMOOTH[1] / 3, "Vocals.wav": SMOOTH[0] + SMOOTH[1] / 3}
    warnings = ingested(write("source/s", files, 44_100))[0].entries[0].warnings
    assert "Vocals.wav" in warnings[0]
    assert not any("poorer copy" in warning for warning in warnings)


def test_an_instrument_that_is_off_is_there():
    found = found_in(dict.fromkeys(["s/Off Kick", "s/Off Bass", "s/Vox", "t/Off Vocal"], ONE))
    assert stems_in(found) == {
        "s": {"Off Kick": "drums", "Off Bass": "bass", "Vox": V},
        "t": {"Off Vocal": A},
    }


@pytest.mark.parametrize("name", ["Rim Click", "No Snare", "Extra/Moog", "Room Mix"])
@pytest.mark.parametrize("gain", [0, 0.5])
def test_what_is_left_out_is_reported_if_the_mixture_holds_it(name, gain):
    files = {"vocals": ONE, "bass": BASS, name: KEYS, "mixture": ONE + BASS + gain * KEYS}
    found, _ = ingested(write("source/s", {f"{n}.wav": s for n, s in files.items()}, subtype="FLOAT").parent)
    held = f"s/{name}.wav is left out, but the mixture holds it. Give its stem in data.stem_names"
    assert (held in found.entries[0].warnings) == bool(gain)


@pytest.mark.parametrize(
    "files",
    [
        ("Snow/mixture", "Snow/senza voce"),
        ("Snow/mix", "Snow/sem voz"),
        ("Snow", "Snow (Playback)"),
        ("Snow", "Snow (Minus One)"),
        ("Snow/Snow", "Snow/Snow - TV Track"),
    ],
    ids=lambda files: files[1],
)
def test_a_mixture_and_its_backing_track_are_a_pair(files):
    found, corpus = ingested(write("source/test", {f"{files[0]}.wav": ONE + KEYS, f"{files[1]}.wav": KEYS}))
    assert_songs(corpus, {"Snow": {V: ONE, A: KEYS}})
    assert found.warnings == []


def test_an_unknown_version_is_a_pair_only_if_the_mixture_holds_it():
    found = found_in({"Snow": ONE + KEYS, "Snow (Pohja)": KEYS, "Rain": TWO, "Rain (Live)": BASS})
    assert stems_in(found) == {"Snow": {"Snow": M, "Snow (Pohja)": A}}
    assert (
        "Taken as accompaniment, though the name could also mean vocals: Snow (Pohja)" in found.warnings[-1]
    )
    with pytest.raises(UserError, match="No song was found"):
        found_in({"Rain": TWO, "Rain (Live)": BASS})


@pytest.mark.parametrize("name", ["ilman vocals", "Snow (Pohja)"])
@pytest.mark.parametrize("stem", [V, A])
def test_the_sound_decides_a_guess(name, stem):
    parts = {V: ONE, A: KEYS + resample(resample(BASS, RATE, 160), 160, RATE) * 8}
    files = {"Snow/Snow": parts[V] + parts[A], f"Snow/{name}": parts[stem]}
    guess = V if V in name else A
    found = found_in(files)
    assert stems_in(found) == {"Snow": {"Snow": M, name: stem}}
    assert len(found.warnings) == (stem != guess)
    assert stems_in(found_in(files, correct_by_audio=False))["Snow"][name] == guess


def test_a_guess_that_the_sound_leaves_open_is_named():
    (warning,) = found_in({"s/mixture": ONE + KEYS, "s/ilman vocals": KEYS}).warnings
    assert warning.startswith("Taken as vocals, though the name could also mean accompaniment")


def test_real_stems_are_told_by_their_sound(real_data):
    for clip in sorted(Path(real_data, "stereo/test").iterdir()):
        read = {stem: soundfile.read(clip / f"{stem}.flac", dtype="float32")[0].T / 2 for stem in (V, A)}
        parts = {stem: resample(samples, 44_100, RATE) for stem, samples in read.items()}
        for stem, samples in parts.items():
            found = found_in({"Snow": sum(parts.values()), "Snow (Pohja)": samples})
            assert stems_in(found) == {"Snow": {"Snow": M, "Snow (Pohja)": stem}}


TITLES = ["Snow", "Rain Dance", "Rain", "Piano Man", "My Voice", "Take 5", "Intro", "Master Plan"]
TRACKS = """Vox|VOX LEAD|Vox Main|Vox High|Anna Vox|Anna Gtr|Bob Vox|Bob Bass|BV 2|Choir Bass|Verse Vox
|Verse Keys|Kick|Off Kick|Kick In|Floor Tom|HH|CLAP|Clap Verb|Riser Big|Riser Small|Sub|Sub Bass|Keys|Room
|Harmony|Gtr 1|Gtr 2|Synth Lead|FX|Erhu|Backing|Audio 7""".replace("\n", "").split("|")
MIXES = ["Mix", "MASTER", "Rough Mix", "Full Mix", "Bounce"]
IN_FOLDERS = ["{title}/{track}", "{title}/{index:02}_{track}", "{number}/{title} - {track}",
              "Album/{title}/{number}.{title}_Stem_{track}", "{title}/Stems/{track}_{title}"]  # fmt: skip
FLAT = ["{title} - {track}", "Band - {title} ({track})", "{number}.{title}_Stem_{track}"]


@pytest.mark.parametrize("seed", range(40))
def test_no_renaming_added_mix_or_own_name_changes_the_songs_of_an_export(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.choice([*IN_FOLDERS, *FLAT])
    titles = rng.choice(TITLES, rng.integers(2, 5), replace=False)
    songs = [
        [noise([seed, number, index], 0.25 + number / 8) / 2 for index in range(rng.integers(3, 8))]
        for number in range(len(titles))
    ]
    for has_mix in (False, True):
        files = {}
        expected = []
        for number, (title, tracks) in enumerate(zip(titles, songs, strict=True)):
            named = dict(zip(rng.choice(TRACKS, len(tracks), replace=False), tracks, strict=True))
            named |= {rng.choice(MIXES): sum(tracks)} if has_mix else {}
            song = {
                pattern.format(number=number + 1, title=title, index=index, track=track): samples
                for index, (track, samples) in enumerate(named.items(), 1)
            }
            files |= song
            expected.append(sorted(f"{name}.wav" for name in song))
        own = {V: [str(rng.choice(TRACKS)), str(rng.choice(titles))], str(rng.choice([A, "other"])): ["*"]}
        for names in ({}, own):
            found = [track.parts + track.left_out for track in found_in(files, stem_names=names).tracks]
            assert sorted(sorted(str(part.file) for part in parts) for parts in found) == sorted(expected)

import json
import os

import numpy as np
import pytest

from svs.errors import UserError
from tests.data.helpers import assert_songs, ingested, noise, pairs, splits_of, write, zipped

V1, A1, V2, A2, X, Y = (noise(seed) for seed in range(6))
TWO_SONGS = {"One": {"vocals": V1, "accompaniment": A1}, "Two": {"vocals": V2, "accompaniment": A2}}


def both(vocals, accompaniment):
    """Two songs under these patterns."""
    return {
        pattern.format(song): TWO_SONGS[song][stem]
        for song in TWO_SONGS
        for stem, pattern in (("vocals", vocals), ("accompaniment", accompaniment))
    }


LAYOUTS = {
    "a folder a song": both("{}/vocals.wav", "{}/accompaniment.wav"),
    "deep": both("music/rock/1999/{}/Vox.FLAC", "music/rock/1999/{}/Instrumental.aiff"),
    "a plain folder inside": both("{}/Stems/vocal.wav", "{}/Stems/no_vocals.wav"),
    "the title in each name": both("{0}/{0} - Vocals.wav", "{0}/{0}_karaoke.wav"),
    "another title in each name": both("{}/Demo v2 - Vocals.wav", "{}/Demo v2 - Inst.wav"),
    "all in one folder": both("{} - Vocals.wav", "{} - Instrumental.wav"),
    "all in one deeper folder": both("export/{}_(Vocals).wav", "export/{}_(Instrumental).wav"),
    "a folder a stem": both("vocals/{}.wav", "accompaniment/{}.flac"),
    "a folder a stem, named again": both("Vocals/{}_vocals.wav", "Music/{}_instrumental.wav"),
    "a folder a stem in each song": both("{}/vocals/a81f.wav", "{}/instrumental/77c2.wav"),
    "one stem in a folder": both("{}/Vocals/lead.wav", "{}/instrumental.wav"),
    "a mixture with vocals": {
        "One/vocals.wav": V1, "One/mix.wav": V1 + A1, "Two/vocals.wav": V2, "Two/Two.wav": V2 + A2,
    },
    "mixtures under their titles": {
        "One - Vocals.wav": V1, "One.wav": V1 + A1, "Two - Vocals.wav": V2, "Two.wav": V2 + A2,
    },
    "a mixture with the accompaniment": {
        "inst/One.wav": A1, "mixtures/One.wav": V1 + A1, "inst/Two.wav": A2, "mixtures/Two.wav": V2 + A2,
    },
    "a manifest": both("x/{}1.wav", "y/{}2.wav")
    | {"manifest.csv": "song,vocals,instrumental\nOne,x/One1.wav,y/One2.wav\nTwo,x/Two1.wav,y/Two2.wav\n"},
}  # fmt: skip


@pytest.mark.parametrize("packed", [False, True], ids=["folder", "zip"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_songs(layout, packed):
    folder = write("source", LAYOUTS[layout])
    found, corpus = ingested(zipped(folder, inside="My Data/") if packed else folder)
    assert_songs(corpus, TWO_SONGS)
    assert found.warnings == []


@pytest.mark.parametrize(
    "pattern",
    ["{split}/{song}/{stem}.wav", "all/{split}/x/{song}/{stem}.wav", "{split}/{stem}/{song}.wav",
     "{stem}/{split}/{song}.wav", "{split}/{song} - {stem}.wav"],
)  # fmt: skip
def test_splits_in_any_place_and_spelling(pattern):
    places = {"a": "Training", "b": "val", "c": "TEST"}
    files = {
        pattern.format(split=split, song=song, stem=stem): noise([ord(song), len(stem)])
        for song, split in places.items()
        for stem in ("vocals", "accompaniment")
    }
    assert splits_of(ingested(write("source", files))[1]) == {"a": "train", "b": "valid", "c": "test"}


def test_a_source_that_is_one_split():
    write("source", pairs(["test/a", "test/b"]))
    assert splits_of(ingested("source/test")[1]) == {"a": "test", "b": "test"}


def test_songs_outside_split_folders_go_to_train_with_a_warning():
    found, corpus = ingested(write("source", pairs(["valid/a", "b"])))
    assert splits_of(corpus) == {"a": "valid", "b": "train"}
    assert found.warnings == ["Songs that are in no split are added to train: b/accompaniment.wav."]


def test_a_source_that_is_one_song():
    corpus = ingested(write("Ballad", {"vocals/lead.wav": V1, "drums/kick.wav": X, "drums/snare.wav": Y}))[1]
    assert_songs(corpus, {"Ballad": {"vocals": V1, "drums": X + Y}})


@pytest.mark.parametrize(
    "title", ["Piano", "Test", "Bass Line", "...And Justice", "100% [a] é 歌", "-rf", "Audio"]
)
def test_a_song_title_is_not_mistaken_for_a_stem_or_split(title):
    files = {f"train/{title}/vocals.wav": V1, f"train/{title}/accompaniment.wav": A1}
    corpus = ingested(write("source", files | {"valid/Two/vocals.wav": V2, "valid/Two/inst.wav": A2}))[1]
    assert_songs(corpus, {title: TWO_SONGS["One"], "Two": TWO_SONGS["Two"]})
    assert splits_of(corpus)[title] == "train"


def test_duplicate_titles_are_prefixed_with_their_folder():
    corpus = ingested(write("source", pairs(["all/Abba/Intro", "all/Blur/intro", "all/Blur/Outro"])))[1]
    assert set(splits_of(corpus)) == {"Abba - Intro", "Blur - intro", "Outro"}


def test_a_name_that_is_not_utf8():
    folder = os.fsdecode(b"caf\xe9")
    found, corpus = ingested(write("source", pairs([folder]) | {f"{folder}/notes.txt": ""}))
    assert list(splits_of(corpus)) == ["caf\ufffd"]
    assert "caf\ufffd/notes.txt" in found.warnings[0]


def test_several_files_of_one_stem_are_summed():
    files = {
        "s/01 Lead Vocal.wav": V1,
        "s/02 Backing Vocals.wav": V2,
        "s/03 Kick.wav": X,
        "s/04 Snare.wav": Y,
    }
    assert_songs(ingested(write("source", files))[1], {"s": {"vocals": V1 + V2, "drums": X + Y}})


def test_numbered_files_are_parts_of_one_song_or_separate_songs():
    parts = write(
        "parts", {"s/Vocals 1.wav": V1, "s/Vocals 2.wav": V2, "s/Guitar 1.wav": X, "s/Guitar 2.wav": Y}
    )
    assert_songs(ingested(parts)[1], {"s": {"vocals": V1 + V2, "guitar": X + Y}})
    songs = write("songs", {"vocals_1.wav": V1, "vocals_2.wav": V2, "inst_1.wav": A1, "inst_2.wav": A2})
    assert_songs(ingested(songs)[1], {"1": TWO_SONGS["One"], "2": TWO_SONGS["Two"]})


def test_duplicate_and_derived_files_are_not_counted_twice():
    files = {"s/vocals.wav": V1, "s/vocals.ogg": V1, "s/vocals copy.wav": V1, "s/inst.wav": A1,
             "s/mixture.wav": V1 + A1, "s/master.wav": 2 * (V1 + A1), "s/no_drums.wav": X}  # fmt: skip
    found, corpus = ingested(write("source", files))
    assert_songs(corpus, {"s": TWO_SONGS["One"]})
    assert sorted(file.name for file in found.left_out) == ["master.wav", "no_drums.wav", "vocals.ogg"]
    assert found.entries[0].warnings == ["s/vocals copy.wav is a copy of s/vocals.wav, so it is left out"]


def test_an_unknown_stem_is_kept_with_a_warning_until_it_is_mapped():
    source = write("source", {"s/vocals.wav": V1, "s/Anna.wav": V2, "s/bass.wav": X, "s/talk.wav": Y})
    found, corpus = ingested(source)
    assert_songs(corpus, {"s": {"vocals": V1, "anna": V2, "bass": X, "talk": Y}})
    assert "count as accompaniment: anna, talk (s/Anna.wav, s/talk.wav)" in found.warnings[0]

    found, corpus = ingested(source, stem_names={"vocals": ["anna", "Bea"], "ignore": "talk.wav"})
    assert_songs(corpus, {"s": {"vocals": V1 + V2, "bass": X}})
    assert "data.stem_names: nothing is called 'Bea'." in found.warnings


def test_custom_stem_names_apply_to_stem_folders():
    source = write("source", both("clean/{}.wav", "rest/{}.wav"))
    assert_songs(ingested(source, stem_names={"vocals": "clean", "accompaniment": "rest"})[1], TWO_SONGS)


def test_unknown_names_that_recur_across_songs_become_stems():
    found, corpus = ingested(write("source", both("{}/speech.wav", "{}/noise.wav")))
    assert corpus.stems == ["noise", "speech"]
    assert any("No song has vocals" in warning for warning in found.warnings)


def test_unpaired_files_in_folders_of_stems_are_not_mixed_into_one_song():
    found, corpus = ingested(write("source", {"vocals/One.wav": V1, "instrumental/Two.wav": A2}))
    assert_songs(corpus, {"One": {"vocals": V1}, "Two": {"accompaniment": A2}})
    assert [entry.warnings for entry in found.entries if entry.name == "Two"] == [
        ["it has no vocals (taken as silence)"]
    ]


def test_an_explicit_layout_overrides_detection():
    source = write(
        "Duet", {"Ann vocals.wav": V1, "Ann guitar.wav": X, "Bob vocals.wav": V2, "Bob bass.wav": Y}
    )
    assert set(splits_of(ingested(source)[1])) == {"Ann", "Bob"}
    assert_songs(
        ingested(source, layout="song-folders")[1], {"Duet": {"vocals": V1 + V2, "guitar": X, "bass": Y}}
    )

    source = write("takes", {"a/vocals/One.wav": V1, "a/inst/Two.wav": A2, "b/vocals/Three.wav": V2})
    assert set(splits_of(ingested(source, layout="stem-folders")[1])) == {"One", "Two", "Three"}


def test_irrelevant_files_are_skipped_and_listed():
    clutter = [".DS_Store", "One/._vocals.wav", "One/notes.txt", "One/cover.jpg", "__MACOSX/One/._vocals.wav"]
    folder = write("source", LAYOUTS["a folder a song"] | dict.fromkeys(clutter, "x") | {"Three/mix.wav": X})
    found, corpus = ingested(zipped(folder))
    assert_songs(corpus, TWO_SONGS)
    assert sorted(map(str, found.left_out)) == sorted([*clutter, "Three/mix.wav"])
    assert "Left out because it is a mixture without stems: Three/mix.wav." in found.warnings


def test_symlinks_are_followed_without_cycles_and_the_workspace_is_skipped(tmp_path, workspace):
    write(tmp_path / ".elsewhere", {"vocals.wav": V2, "accompaniment.wav": A2})
    write(tmp_path, {"One/vocals.wav": V1, "One/accompaniment.wav": A1})
    write(workspace.root, pairs(["sources/old"], 9))
    (tmp_path / "Two").symlink_to(tmp_path / ".elsewhere")
    (tmp_path / "One/again").symlink_to(tmp_path)
    assert_songs(ingested(".")[1], TWO_SONGS)


@pytest.mark.parametrize("packed", [False, True], ids=["folder", "zip"])
def test_mir1k_has_the_accompaniment_left_and_the_vocals_right(packed):
    files = {
        "MIR-1K/Wavfile/amy_1_01.wav": np.vstack([A1, V1]),
        "MIR-1K/Wavfile/Ani_2_03.wav": np.vstack([A2, V2]),
        "MIR-1K/UndividedWavfile/amy_1.wav": np.vstack([X, Y]),
        "MIR-1K/LyricsWav/amy_1_01_lyrics.wav": X,
    }
    folder = write("source", files)
    found, corpus = ingested(zipped(folder) if packed else folder)
    assert_songs(corpus, {"amy_1_01": TWO_SONGS["One"], "Ani_2_03": TWO_SONGS["Two"]})
    assert len(found.left_out) == 2


def test_other_stereo_files_are_split_only_when_asked():
    source = write("source", {"Piano Man.wav": np.vstack([A1, V1]), "Yesterday.wav": np.vstack([A2, V2])})
    with pytest.raises(UserError) as refusal:
        ingested(source)
    assert "its name tells no stem: Piano Man.wav, Yesterday.wav" in str(refusal.value)
    assert "<song>/vocals.wav" in str(refusal.value)
    expected = {"Piano Man": TWO_SONGS["One"], "Yesterday": TWO_SONGS["Two"]}
    assert_songs(ingested(source, layout="left-right")[1], expected)

    write(source, {"mono.wav": X})
    assert "mono.wav is not stereo" in ingested(source, layout="left-right")[0].errors[0]


def test_clips_named_as_in_mir1k_may_be_in_folders_of_stems():
    corpus = ingested(write("source", {"vocals/amy_1_01.wav": V1, "inst/amy_1_01.wav": A1}))[1]
    assert_songs(corpus, {"amy_1_01": TWO_SONGS["One"]})


def test_an_empty_folder_is_rejected(tmp_path):
    (tmp_path / "source").mkdir()
    with pytest.raises(UserError, match=r"No song was found in .*source. Seen:\n  no files\nExpected"):
        ingested("source")


def moises(title="AC/DC"):
    stems = {
        "vocals": {"a": V1, "b": V2},
        "guitar": {"c": A1},
        "percussion": {"d": X},
        "other_keys": {"e": Y},
    }
    listed = [
        {"stemName": s, "tracks": [{"id": i, "extension": "wav"} for i in ids]} for s, ids in stems.items()
    ]
    files = {f"{stem}/{name}.wav": samples for stem, ids in stems.items() for name, samples in ids.items()}
    files["data.json"] = json.dumps({"artist": title, "song": "Rain", "stems": listed})
    return write("source", {f"moisesdb_v0.1/4f2a/{name}": content for name, content in files.items()})


@pytest.mark.parametrize("packed", [False, True], ids=["folder", "zip"])
def test_moisesdb(packed):
    found, corpus = ingested(zipped(moises()) if packed else moises())
    assert_songs(corpus, {"AC_DC - Rain": {"vocals": V1 + V2, "guitar": A1, "other": X + Y}})
    assert found.left_out == {}


def test_moisesdb_maps_to_four_stems_and_a_missing_file_is_an_error():
    source = moises("Band")
    corpus = ingested(source, stem_names={"other": ["guitar"], "drums": ["percussion"]})[1]
    assert_songs(corpus, {"Band - Rain": {"vocals": V1 + V2, "drums": X, "other": A1 + Y}})
    next(source.rglob("b.wav")).unlink()
    with pytest.raises(UserError, match=r"lists .*vocals/b.wav, which is not in its folder"):
        ingested(source)

import json
from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from svs.data import musdb18
from svs.data.groups import group_from_name
from svs.data.versions import grouping, splits
from svs.data.versions.index import open_version
from svs.errors import UserError
from tests.data.helpers import ingested, noise, pairs, prepared, settings_for, splits_of, write


def splits_by(corpus, group_of):
    found = defaultdict(set)
    for song in corpus.songs():
        found[group_of(song.name)].add(song.split)
    return sorted(map(sorted, found.values()))


def valid_groups(corpus):
    return len({song.group_name for song in corpus.songs("valid")})


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("amy_1_01", "amy_1"),
        ("Rain_clip003", "Rain"),
        ("Rain - Part 2", "Rain"),
        ("Rain (live) (take 2)", "Rain (live)"),
        *(
            (name, name)
            for name in ("song 12", "clip 3", "Retake 5", "mix_2024_01", "Synthetic - Refrain 001")
        ),
    ],
)
def test_a_clip_is_known_by_its_name(name, group):
    assert group_from_name(name) == group


def test_real_mir1k_has_enough_validation_groups_for_the_gate(real_data):
    assert len({group_from_name(clip.name) for clip in (real_data / "mir1k/valid").iterdir()}) == 14


def test_the_clips_of_a_song_stay_in_one_split():
    corpus = ingested(write("source", pairs(f"amy_{s}_0{c}" for s in range(6) for c in range(4))))[1]
    assert splits_by(corpus, lambda name: name[:5]) == [["train"]] * 3 + [["valid"]] * 3
    assert (valid_groups(corpus), corpus.manifest.format) == (3, 1)


@pytest.mark.parametrize("given_by", ["folder", "expression", "manifest", "MoisesDB"])
def test_a_singers_songs_stay_in_one_split_and_count_once(given_by):
    names = {f"{singer} - song {n}": singer for singer in "ABCDEF" for n in range(3)}
    files = pairs(f"{singer}/{name}" for name, singer in names.items())
    if given_by == "manifest":
        rows = [f"{n},{s},{s}/{n}/vocals.wav,{s}/{n}/accompaniment.wav" for n, s in names.items()]
        files["manifest.csv"] = "\n".join(["track,group,vocals,accompaniment", *rows])
    elif given_by == "MoisesDB":
        stems = [{"stemName": s, "tracks": [{"id": "a", "extension": "wav"}]} for s in ("vocals", "bass")]
        files = {f"{i}/{s}/a.wav": noise([i, len(s)]) for i in range(len(names)) for s in ("vocals", "bass")}
        for index, (name, singer) in enumerate(names.items()):
            files[f"{index}/data.json"] = json.dumps({"artist": singer, "song": name[4:], "stems": stems})
    group_by = {"folder": "folder", "expression": "^(.*?) - "}.get(given_by)
    found, corpus = ingested(write("source", files), group_by=group_by)
    assert {len(each) for each in splits_by(corpus, names.get)} == {1}
    assert valid_groups(corpus) * 3 == len(corpus.songs("valid")) >= 9
    assert (found.warnings, corpus.manifest.format) == ([], 2)


@given(st.lists(st.sets(st.tuples(st.integers(0, 9), st.integers(0, 5)), min_size=1), min_size=1, max_size=5))
def test_as_data_grows_songs_stay_and_new_ones_join_their_group(batches):
    clips, remembered = {(0, 0), (1, 0)}, {}
    for batch in batches:
        clips |= batch
        groups = {f"{song} {clip}": f"song {song}" for song, clip in clips}
        found = splits.assign_validation_split([(name, name) for name in groups], remembered, groups)
        assert found.items() >= remembered.items()
        assert len({(groups[name], split) for name, split in found.items()}) == len(set(groups.values()))
        assert set(found.values()) == {"train", "valid"}
        remembered = found


def test_a_group_that_is_already_divided_stays_so_with_a_warning():
    source = write("source", pairs(["train/a clip 1", "valid/a clip 2", "train/01", "test/01"]))
    found, corpus = ingested(source)
    assert splits_of(corpus)["a clip 2"] == "valid"
    [warning] = found.warnings
    assert "flatters the scores: a (train, valid)." in warning


def test_a_source_of_one_group_can_still_be_trained_on():
    found, corpus = ingested(write("source", pairs(f"session clip {n}" for n in range(6))))
    assert set(splits_of(corpus).values()) == {"train", "valid"}
    assert "session (train, valid)" in found.warnings[0]
    assert valid_groups(ingested("source", group_by=".*")[1]) == len(corpus.songs("valid"))


def test_wrong_settings_are_reported():
    source = write("source", pairs("abcdef"))
    assert "puts no song in a group" in ingested(source, group_by="^x")[0].warnings[0]
    with pytest.raises(UserError, match="gate_groups is 3, and the validation songs are in 3"):
        ingested(source, gate_groups=3)
    with pytest.raises(ValueError, match="nor a regular expression"):
        settings_for(source, group_by="(")


def test_one_song_named_like_a_musdb18_validation_track_does_not_empty_the_split():
    own, standard = [(f"song {n}", f"mix {n}") for n in range(60)], min(musdb18.validation_tracks())
    without = list(splits.assign_validation_split(own, {}).values()).count("valid")
    found = splits.assign_validation_split([*own, (standard, "standard")], {})
    assert found["standard"] == "valid"
    assert list(found.values()).count("valid") >= without > 3


def test_a_stored_split_of_one_song_is_kept_with_a_warning(workspace):
    source = write("source", pairs("abcdef"))
    first, *rest = ingested(source)[0].assigned
    splits.save_assignments(workspace, {first: "valid"} | dict.fromkeys(rest, "train"))
    assert "Only 1 of 6 songs is in valid" in ingested(source)[0].warnings[0]


def test_a_version_without_gate_songs_is_kept_until_the_source_or_a_setting_changes(workspace, monkeypatch):
    source = write("source", pairs(["train/a", *(f"valid/{n}" for n in range(20))]))
    with monkeypatch.context() as released:
        released.setattr(grouping, "MIN_GATE_GROUPS", 99)
        version = prepared(source).version
    stored = json.loads((open_version(workspace, version).folder / "manifest.json").read_text())
    assert (stored["format"], {"group", "gate_only"} & stored["songs"][-1].keys()) == (1, set())
    assert prepared(source).version == version

    assert len(ingested(source, gate_groups=5)[1].gate_songs()) == 5
    grown = ingested(write(source, pairs(["train/b"], 99)))[1]
    assert (len(grown.selection_songs()), len(grown.gate_songs())) == (6, 14)

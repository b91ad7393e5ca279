import pytest
from hypothesis import given
from hypothesis import strategies as st

from svs.data.versions.splits import assign_validation_split
from tests.data.helpers import checked, ingested, pairs, prepared, splits_of, write


def songs(numbers):
    return [(f"song {number}", f"sound {number}") for number in numbers]


def held_out(splits):
    return {song for song, split in splits.items() if split == "valid"}


def test_about_15_percent_go_to_validation_regardless_of_order():
    splits = assign_validation_split(songs(range(2000)), {})
    assert 260 < len(held_out(splits)) < 340
    assert assign_validation_split(songs(reversed(range(2000))), {}) == splits


@given(st.sets(st.integers(0, 999), min_size=1, max_size=12))
def test_small_datasets_get_both_train_and_validation_songs(numbers):
    valid = len(held_out(assign_validation_split(songs(numbers), {})))
    assert min(3, len(numbers) // 2) <= valid < len(numbers)


@given(st.lists(st.sets(st.integers(0, 60), min_size=1, max_size=8), min_size=2, max_size=8))
def test_a_song_keeps_its_split_as_data_grows(batches):
    numbers, remembered = set(), {}
    for batch in batches:
        numbers |= batch
        splits = assign_validation_split(songs(numbers), remembered)
        assert splits.items() >= remembered.items()
        remembered = splits


def test_a_re_exported_song_keeps_its_split():
    before = assign_validation_split(songs(range(100)), {})
    after = assign_validation_split([(name, f"{digest} again") for name, digest in songs(range(100))], before)
    assert held_out(after) == {f"{digest} again" for digest in held_out(before)}


def test_splits_persist_when_songs_are_added_or_renamed():
    source = write("source", pairs("abcd"))
    assert prepared(source).tracks == {"train": 2, "valid": 2, "test": 0}
    before = splits_of(ingested(source)[1])
    for name in before:
        (source / name).rename(source / f"{name} renamed")
    after = splits_of(ingested(write(source, pairs([f"new {n}" for n in range(30)], 9)))[1])
    assert {name: after[f"{name} renamed"] for name in before} == before


def test_data_check_does_not_store_split_assignments():
    source = write("source", pairs("b"))
    assert checked(source).tracks["train"] == 1
    assert held_out(splits_of(ingested(write(source, pairs("a", 9)))[1])) == {"b"}


def test_an_explicit_validation_split_added_later_takes_precedence_with_a_warning():
    source = write("source", pairs(["train/a", "train/b"]))
    prepared(source)
    found, corpus = ingested(write(source, pairs(["valid/c"], 9)))
    assert held_out(splits_of(corpus)) == {"c"}
    assert "go back to train" in found.warnings[0]


@pytest.mark.parametrize("split", ["train", "valid", "test"])
def test_one_song_can_be_prepared(split):
    done = prepared(write("source", pairs([f"{split}/a"])))
    assert done.tracks == {"train": 0, "valid": 0, "test": 0, split: 1}

"""A damaged entry of a cache is made again. tests/separation covers that of compiled graphs."""

import re
from pathlib import Path

import pytest

from svs.audio.read import read_audio
from svs.dashboard import preview_cache
from svs.data.versions.index import open_version
from tests.commands import svs
from tests.damage.finished import EVALUATE, TRAIN, damage, forget_results


def test_decoded_and_converted_songs_are_made_again(expected, workspace):
    for path in [*workspace.root.glob("cache/decoded/recordings/*"), *workspace.root.glob("cache/*ch/*/*")]:
        damage(path, "truncated")
    forget_results(workspace)
    assert svs(*TRAIN).json["valid_sdr"] == expected.valid_sdr


def test_a_score_whose_digit_has_changed_is_computed_again(expected, workspace):
    [entry] = workspace.root.glob("cache/evaluation/scores/*")
    damage(entry, lambda text: re.sub(rb'("SDR": -?)', rb"\g<1>1", text, count=1))
    assert svs(*EVALUATE).json["scores"] == expected.scores


@pytest.mark.parametrize("how", ["zeroed", "missing"])
def test_synthetic_songs_are_composed_again(workspace, how):
    small = "data.synthetic={train_songs: 2, test_songs: 1, seconds: 2, sample_rate: 8000}"
    command = ["data", "prepare", "synthetic", "--set", small, "--json"]
    version = svs(*command).json["version"]
    damage(next(Path(workspace.root).glob("sources/**/vocals.wav")), how)
    assert svs(*command).json["version"] == version


def test_a_preview_is_rendered_again(expected, workspace):
    corpus = open_version(workspace, expected.version)
    [song] = corpus.songs("test")
    preview_cache.add_song(workspace, corpus, song)
    reference = preview_cache.preview_folder(workspace, preview_cache.song_key(song), "reference") / "0.wav"
    whole = read_audio(reference)[0]
    damage(reference, "zeroed")
    preview_cache.add_song(workspace, corpus, song)
    assert (read_audio(reference)[0] == whole).all()

"""Which songs decide a promotion, and how often they may be asked."""

import json

import numpy as np
import pytest

from svs.data.versions.index import open_version
from svs.models.folder import load_model
from svs.registry.gate.decisions import history
from svs.registry.gate.paired_scores import Contender, SongScorer
from svs.registry.gate.promotion import rollback
from svs.separation.separator import Separator
from svs.steps.register import register
from svs.steps.train import train
from svs.training.job import TrainingJob
from tests.data.helpers import prepared
from tests.songs import FOUR_STEMS, song, write_song, write_source
from tests.tiny import tiny


def test_a_silent_or_dithered_stem_does_not_change_the_gain(registry, tmp_path):
    source = write_source(tmp_path / "songs", train=0, valid=8, test=0, seed=3)
    version = registry.add("good")
    expected = registry.promote(version, prepared(source).version, gate={"approval": True}).figures
    dither = np.random.default_rng(0).integers(-1, 2, song(0)["vocals"].shape) / 32768
    for stem, samples in [("vocals", 0 * dither), ("vocals", dither), ("accompaniment", dither)]:
        write_song(source / "valid/ninth", song(77) | {stem: samples})
        figures = registry.promote(version, prepared(source).version, gate={"approval": True}).figures
        assert (figures.passed, len(figures.tracks)) == (True, 9)
        assert figures.stems == expected.stems
        if stem == "vocals":
            assert figures.leak.tracks == 1
            assert -60 < figures.leak.challenger < -6
            assert "its leak into that stem" in figures.explanation
        else:
            assert figures.leak is None


def test_the_gate_and_the_training_use_different_songs_where_there_are_enough(registry, workspace, tmp_path):
    source = write_source(tmp_path / "songs", train=2, valid=20, test=0, seconds=0.25)
    corpus = open_version(workspace, prepared(source).version)
    selecting = {song.name for song in TrainingJob.of(workspace, tiny().job, corpus).valid_songs}
    decision = registry.promote(registry.add("good", data_version=corpus.version))
    deciding = {track.name for track in decision.figures.tracks}
    assert (len(selecting), len(deciding), selecting & deciding) == (6, 14, set())
    assert "flatter" not in decision.reason


def test_songs_that_chose_only_the_challenger_lower_the_level(registry):
    registry.promote(registry.add("fair", data_version=None), force=True, reason="imported")
    against_imported, against_trained = (registry.promote(registry.add(grade)) for grade in ("good", "best"))
    assert "validated on 6 of these songs" in against_imported.reason
    assert "So was the champion's" in against_trained.reason
    assert (against_imported.figures.level, against_trained.figures.level) == pytest.approx(
        (0.0175 / 4, 0.0175)
    )


def test_only_a_new_challenge_that_is_not_hopeless_lowers_the_level(registry, workspace):
    registry.add_champions("fair")
    poor, good, best = (registry.add(grade) for grade in ("poor", "good", "best"))
    hopeless = registry.promote(poor)
    assert "does not raise the bar for later ones" in hopeless.reason
    first, rerun = (registry.promote(good, gate={"min_gain_db": 100}).figures for _ in range(2))
    second = registry.promote(best).figures
    assert [figures.challenge for figures in (hopeless.figures, first, rerun, second)] == [1, 1, 1, 2]
    assert hopeless.figures.level == first.level == rerun.level > second.level

    assert registry.promote(good).figures.challenge == 1  # of the new champion
    rollback(workspace, "svs", actor="ana")
    assert registry.promote(best).figures.challenge == 2


def test_a_challenge_that_is_decided_meanwhile_counts(registry, workspace, monkeypatch):
    registry.add_champions("fair")
    waiting, pair = [registry.add("good")], SongScorer.pair

    def interrupted(*arguments):
        if waiting:
            registry.promote(waiting.pop(), gate={"approval": True})
        return pair(*arguments)

    monkeypatch.setattr(SongScorer, "pair", interrupted)
    registry.promote(registry.add("best"))
    assert [decision.figures.challenge for decision in history(workspace, "svs")] == [None, 1, 2]


def test_clips_of_one_song_count_once(registry, tmp_path):
    for clip in range(6):
        write_song(tmp_path / f"songs/valid/amy_1_0{clip}", song([5, clip], seconds=0.25))
    decision = registry.promote(registry.add("good"), prepared(tmp_path / "songs").version)
    assert not decision.promoted
    assert "6 in 1 group" in decision.reason


@pytest.mark.parametrize("recorded", [True, False], ids=["by the model", "by its data version"])
def test_a_training_song_is_recognised_with_other_stems(registry, workspace, tmp_path, recorded):
    four = write_source(tmp_path / "four", train=1, valid=1, test=0, seed=4, stems=FOUR_STEMS)
    train(workspace, tiny("train.steps=2"), prepared(four).version, tmp_path / "model")
    description = json.loads((tmp_path / "model/model.json").read_text())
    description["provenance"].pop("data_version" if recorded else "trained_on_mixes", None)
    (tmp_path / "model/model.json").write_text(json.dumps(description))

    two = write_source(tmp_path / "two", train=0, valid=2, test=0, seed=5)
    vocals, *rest = song([4, 0, 0], FOUR_STEMS).values()
    write_song(two / "valid/heard", {"vocals": vocals, "accompaniment": sum(rest)})
    version = register(workspace, tiny(), tmp_path / "model").version
    assert registry.promote(version, prepared(two).version).figures.left_out == ["heard"]


def test_fine_tuning_remembers_that_the_training_songs_of_its_start_are_unknown(
    registry, workspace, tmp_path
):
    start = registry.folder("good", data_version=None, trained_on=[])
    for name in ("tuned", "tuned again"):
        settings = tiny("train.steps=2", f"train.init={start}")
        start = train(workspace, settings, registry.corpus.version, tmp_path / name).model
    decision = registry.promote(register(workspace, settings, start).version)
    assert "Version 1 began from a model that does not record its training songs" in decision.reason


def test_two_unregistered_models_can_be_compared(registry, workspace):
    tuned, start = (
        Contender(grade, Separator(load_model(registry.folder(grade)))) for grade in ("best", "fair")
    )
    scores = SongScorer(workspace, registry.corpus).pair(tuned, start)
    assert [track.gain("vocals") > 3 for track in scores.tracks] == [True] * 6

import copy
import shutil

import pytest
import torch

from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import describe
from svs.registry.gate.decisions import history
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.steps.prepare import prepare
from tests.songs import RATE, write_source


def failed(decision):
    return [check.name for check in decision.figures.checks if not check.passed]


def test_a_better_model_is_promoted_and_a_worse_one_refused(registry, workspace):
    decisions = [registry.promote(registry.add(grade)) for grade in ("poor", "fair", "best", "good")]

    assert [(d.promoted, d.champion) for d in decisions] == [(False, None), (True, 2), (True, 3), (False, 3)]
    assert registry.alias() == 3
    assert "that of the unseparated mixture" in decisions[0].reason
    assert "dB worse than that of version 3 on 6 validation songs" in decisions[3].reason
    assert history(workspace, "svs") == decisions
    second, third = decisions[1].figures, decisions[2].figures
    assert sorted(track.name for track in third.tracks) == [f"valid song {index}" for index in range(6)]
    assert [track.baseline for track in third.tracks] == [track.challenger for track in second.tracks]
    assert (third.test, third.groups, third.level) == ("trimmed-t", 6, pytest.approx(0.0175))


def test_a_model_that_only_scales_the_mixture_is_not_promoted(registry, monkeypatch):
    version = registry.add("good")
    monkeypatch.setattr(type(registry.models["good"]), "forward", lambda self, mixture: mixture[:, None] / 2)
    decision = registry.promote(version)
    assert decision.figures.stems["vocals"].challenger == pytest.approx(3, abs=0.5)
    assert failed(decision) == ["gain"]


def test_promoting_the_current_champion_is_a_no_op(registry, workspace):
    registry.add_champions("good")
    decision = registry.promote(1)
    assert (decision.promoted, decision.champion) == (True, 1)
    assert decision.reason.startswith("Version 1 is already in use as the champion")
    assert len(history(workspace, "svs")) == 1


def test_on_new_data_the_champion_is_scored_again_and_three_tracks_can_decide(registry, workspace, tmp_path):
    registry.promote(registry.add("poor"), force=True, reason="a start")
    source = write_source(tmp_path / "new", train=1, valid=3, test=0, seed=5)
    shutil.copytree(source / "valid/valid song 0", source / "valid/valid song 0 again")
    newer = prepare(workspace, with_overrides(Settings(), {"data.source": str(source)})).version
    decision = registry.promote(registry.add("best"), newer)

    assert (decision.promoted, decision.figures.test, decision.figures.data_version) == (True, "t", newer)
    assert len(decision.figures.tracks) == 3
    before = history(workspace, "svs")[0].figures.stems["vocals"].challenger
    assert decision.figures.stems["vocals"].baseline != before


def test_tracks_that_either_model_trained_on_are_left_out(registry):
    valid = registry.corpus.songs("valid")
    registry.promote(registry.add("fair", trained_on=[valid[0].digest]))
    decision = registry.promote(registry.add("good", trained_on=[valid[1].digest]))
    assert decision.figures.left_out == [valid[0].name, valid[1].name]
    assert [track.name for track in decision.figures.tracks] == [song.name for song in valid[2:]]
    assert "2 validation songs were left out" in decision.reason

    decision = registry.promote(registry.add("best", trained_on=[song.digest for song in valid]))
    assert failed(decision) == ["tracks"]


def test_a_challenger_must_give_the_champions_stems(registry, models):
    signature = Signature(sample_rate=RATE, channels=1, stems=["vocals", "drums"])
    registry.promote(
        registry.add(build_model(describe(models["good"]).architecture, signature)), force=True, reason="x"
    )
    decision = registry.promote(registry.add("best"))
    assert not decision.promoted
    assert decision.summary.evidence == "It lacks stems that version 1 gives: drums."
    assert decision.summary.command == "svs models register DIR --name OTHER"


def test_a_slow_model_is_refused(registry):
    assert failed(registry.promote(registry.add("good"), gate={"time_budget": 1e-9})) == ["time"]


@pytest.mark.parametrize("fault", ["flipped bit", "gone", "overflow", "shape"])
def test_not_even_force_promotes_a_broken_artifact(registry, models, monkeypatch, fault):
    model = copy.deepcopy(models["good"])
    if fault == "overflow":
        for parameter in model.parameters():
            torch.nn.init.constant_(parameter, 1e30)
    version = registry.add(model)
    if fault == "flipped bit":
        registry.damage(version)
    elif fault == "gone":
        shutil.rmtree(registry.artifact(version))
    elif fault == "shape":
        monkeypatch.setattr(type(model), "forward", lambda self, mixture: mixture[:, None, :, 1:])

    assert failed(registry.promote(version)) == ["artifact"]
    assert not registry.promote(version, force=True, reason="trust me").promoted
    assert registry.alias() is None


def test_a_broken_champion_can_be_replaced_with_the_suggested_force_command(registry):
    registry.add_champions("fair")
    registry.damage(1)
    refusal = registry.promote(registry.add("good"))
    assert failed(refusal) == ["champion"]
    assert "svs models promote 2 --force --reason" in refusal.reason
    assert registry.promote(2, force=True, reason="the champion is damaged").champion == 2


def test_force_needs_a_reason_and_records_it_with_the_gate_result(registry):
    registry.add_champions("good")
    version = registry.add("poor")
    with pytest.raises(UserError, match="needs a reason"):
        registry.promote(version, force=True, reason=" ")
    decision = registry.promote(version, gate={"approval": True}, force=True, reason="it is smaller")
    assert (decision.action, registry.alias()) == ("force", 2)
    assert decision.reason.startswith("Version 2 was forced into use although it does worse than version 1")
    assert decision.reason.splitlines()[-1] == 'Reason given by test: "it is smaller"'
    assert decision.figures.gain_db < 0


def test_an_imported_model_needs_data_or_force(registry):
    first, second = (registry.add(grade, data_version=None, trained_on=[]) for grade in ("good", "poor"))
    with pytest.raises(UserError, match="--data SOURCE"):
        registry.promote(first)
    assert "does not record its training songs" in registry.promote(first, registry.corpus.version).reason
    assert registry.promote(first).outcome == "unchanged"
    assert registry.promote(second, force=True, reason="released weights").champion == second


def test_a_gain_in_sdr_is_refused_if_another_metric_loses_more_than_its_margin(registry, workspace):
    margins = {"metric_margins": {"bleedless": 0, "fullness": 0}}
    first = registry.promote(registry.add("fair"), gate=margins)
    assert (first.promoted, first.figures.metrics) == (True, {})  # the mixture is no match for a margin

    best = registry.add("best")
    refused = registry.promote(best, gate=margins)
    losses = {name: -min(s.gain for s in stems.values()) for name, stems in refused.figures.metrics.items()}
    assert set(failed(refused)) == {"metric"}
    assert "score is worse than that of version 1 by" in refused.reason
    assert history(workspace, "svs")[-1] == refused
    wide = {name: max(loss, 0) + 0.01 for name, loss in losses.items()}
    assert registry.promote(best, gate={"metric_margins": wide}).promoted

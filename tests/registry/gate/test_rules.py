from dataclasses import replace

import numpy as np
import pytest

from svs.evaluation.metrics.chosen import gate_metrics
from svs.registry.gate.result import TrackPair
from svs.registry.gate.rules import apply_rules
from svs.registry.gate.significance import spends_budget
from svs.settings.schema import GateSettings, Settings

RUNS = 2000


def run_gate(vocals, drums=None, champion=1, speed=0.1, challenge=1, device="cpu", **gate):
    """The gate's result for these per-track gains; None is a silent stem."""
    gains = {"vocals": vocals, "drums": vocals if drums is None else drums}
    tracks = [
        TrackPair(
            name=f"song {index}",
            challenger={s: None if g[index] is None else float(index + g[index]) for s, g in gains.items()},
            baseline={s: None if g[index] is None else float(index) for s, g in gains.items()},
        )
        for index in range(len(vocals))
    ]
    return apply_rules(
        GateSettings(**gate), tracks, "vocals", champion, speed, challenge=challenge, device=device
    )


def failed(figures):
    return [check.name for check in figures.checks if not check.passed]


def pass_rate(gain, tracks):
    runs = np.random.default_rng(0).normal(gain, 0.5, (RUNS, tracks))
    return np.mean([run_gate(gains).passed for gains in runs])


@pytest.mark.parametrize("tracks", [3, 14])
def test_an_equal_model_rarely_passes_in_a_fortnight_of_tries(tracks):
    fortnights = np.random.default_rng(0).normal(0, 0.5, (200, 14, tracks))
    passed = [any(figures.passed for figures in one_after_another(gains)) for gains in fortnights]
    assert np.mean(passed) <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(passed))  # the simulation's own error


def one_after_another(nights):
    challenge = 1
    for gains in nights:
        figures = run_gate(gains, challenge=challenge)
        challenge += spends_budget(figures.p_value)
        yield figures


def test_half_a_decibel_on_14_songs_passes_four_times_in_five_even_after_worse_tries():
    assert pass_rate(0.5, 14) >= 0.85
    nights = np.random.default_rng(0).normal(-1, 0.5, (30, 14))
    assert {figures.challenge for figures in one_after_another(nights)} == {1}


def test_a_models_own_score_does_not_depend_on_its_rival():
    own = np.random.default_rng(0).normal(6, 2, 20)
    for rival in np.random.default_rng(1).normal(5, 2, (2, 20)):
        tracks = [
            TrackPair(name=str(index), challenger={"vocals": own[index]}, baseline={"vocals": rival[index]})
            for index in range(20)
        ]
        figures = apply_rules(GateSettings(), tracks, "vocals", 1, None)
        assert figures.validation_sdr("vocals") == pytest.approx((np.median(own), np.median(rival)))


@pytest.mark.parametrize("wild", [-60, 60])
def test_one_track_does_not_swing_a_decision(wild):
    better, equal = np.linspace(2.2, 2.8, 8), np.linspace(-0.3, 0.3, 8)
    figures = run_gate([*better, wild])
    assert (figures.passed, figures.gain_db) == (True, pytest.approx(2.5, abs=0.1))
    assert failed(run_gate([*equal, wild])) == ["gain"]


def test_a_decision_states_its_interval_its_worst_track_and_the_gain_that_would_pass():
    gains = np.array([0.2, 0.7, -0.1, 0.6, 0.5, 0.3, 0.9, 0.4])
    first, tenth = run_gate(gains), run_gate(gains, challenge=10)
    assert (first.passed, tenth.passed) == (True, False)
    assert tenth.gain_low_db < 0 < first.gain_low_db < first.gain_db < first.gain_high_db
    assert f"96.5% confidence interval is {first.gain_low_db:+.2f} to" in first.statistics
    assert first.worst_track.name == "song 2"
    assert f"It would take a gain of {tenth.gain_db - tenth.gain_low_db:.2f} dB" in tenth.explanation
    assert run_gate(gains - tenth.gain_low_db + 0.001, challenge=10).passed


def test_a_statistically_insignificant_gain_is_refused():
    figures = run_gate([2, -1, 0.5])
    assert failed(figures) == ["gain"]
    assert (
        "0.50 dB better than that of version 1 on 3 validation songs, which could be" in figures.explanation
    )
    assert run_gate([2, -1, 0.5], champion=None, level=0.4).passed


def test_a_significant_gain_below_the_minimum_is_refused():
    gains = [0.2, 0.21, 0.22]
    assert run_gate(gains).passed
    assert "0.5 dB of gate.first_gain_db" in run_gate(gains, champion=None).explanation
    assert "0.3 dB of gate.min_gain_db" in run_gate(gains, min_gain_db=0.3).explanation


def test_no_stem_may_lose_more_than_the_margin():
    assert run_gate([1, 1.1, 1.2], drums=[-0.2] * 3).passed
    figures = run_gate([1, 1.1, 1.2], drums=[-0.4] * 3)
    assert failed(figures) == ["margin"]
    assert "drums by 0.40 dB" in figures.explanation


def test_a_model_over_the_time_budget_is_refused():
    assert failed(run_gate([1, 1.1, 1.2], speed=0.6, time_budget=0.5)) == ["time"]
    assert run_gate([1, 1.1, 1.2], speed=600.0, time_budget=None).passed


def test_by_default_only_a_gpus_time_can_refuse_a_model():
    on_cpu = run_gate([1, 1.1, 1.2], speed=20.0)
    assert on_cpu.passed
    assert "20 s for a second of audio, so serve it on a GPU" in on_cpu.explanation
    assert failed(run_gate([1, 1.1, 1.2], speed=20.0, device="cuda")) == ["time"]
    assert failed(run_gate([1, 1.1, 1.2], speed=20.0, time_budget=5.0)) == ["time"]


def test_silent_stems_are_excluded_from_the_comparison():
    figures = run_gate([1, None, 1.2, 1.1], drums=[None] * 4)
    assert figures.passed
    assert (figures.stems["vocals"].tracks, figures.gain_db) == (3, pytest.approx(1.1))
    assert "Not compared, as no song has them: drums." in figures.explanation


@pytest.mark.parametrize("gains", [[], [9], [9, None], [None, None]])
def test_too_few_tracks_fail_the_gate(gains):
    assert failed(run_gate(gains)) == ["tracks"]


def margin_check(ours, theirs, higher_is_better=True):
    """The check of a margin of 1 in bleedless, for a challenger that gains 2 dB of SDR."""
    settings = Settings(gate=GateSettings(metric_margins={"bleedless": 1}))
    metrics = [replace(metric, higher_is_better=higher_is_better) for metric in gate_metrics(settings)]
    tracks = [
        TrackPair(
            name=f"song {index}",
            challenger={"vocals": 2.0},
            baseline={"vocals": 0.0},
            challenger_metrics={"vocals": {"bleedless": one}},
            baseline_metrics={"vocals": {"bleedless": other}},
        )
        for index, (one, other) in enumerate(zip(ours, theirs, strict=True))
    ]
    figures = apply_rules(settings.gate, tracks, "vocals", 1, None, metrics=metrics)
    return None if figures.passed else figures.explanation


def test_a_metric_is_held_to_its_margin_in_its_own_direction():
    assert margin_check([19.0, 29.5], [20, 30]) is None
    assert margin_check([25, 35], [20, 30]) is None
    assert margin_check([18, 27], [20, 30]).startswith(
        "Its bleedless score is worse than that of version 1 by 2.5 in vocals (22.5 against 25), "
        "and gate.metric_margins.bleedless allows 1."
    )
    assert margin_check([18, 27], [20, 30], higher_is_better=False) is None
    assert "worse than that of version 1 by 5 in vocals" in margin_check([25, 35], [20, 30], False)


def test_a_margin_that_cannot_be_checked_is_not_met():
    assert "It has no bleedless score on song 1" in margin_check([20, None], [20, 30])
    assert "No song has a bleedless score" in margin_check([None, None], [None, None])
    assert margin_check([20, None], [20, None]) is None

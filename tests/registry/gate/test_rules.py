import numpy as np
import pytest

from svs.registry.gate.result import TrackPair
from svs.registry.gate.rules import apply_rules
from svs.settings.schema import GateSettings

RUNS = 4000


def run_gate(vocals, drums=None, champion=1, speed=0.1, **gate):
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
    return apply_rules(GateSettings(**gate), tracks, "vocals", champion, speed)


def failed(figures):
    return [check.name for check in figures.checks if not check.passed]


def pass_rate(gain, tracks):
    runs = np.random.default_rng(0).normal(gain, 0.5, (RUNS, tracks))
    return np.mean([run_gate(gains).passed for gains in runs])


@pytest.mark.parametrize("tracks", [3, 14])
def test_the_false_positive_rate_is_within_the_significance_level(tracks):
    level = GateSettings().level
    assert pass_rate(0, tracks) <= level + 2 * np.sqrt(
        level * (1 - level) / RUNS
    )  # the simulation's own error


def test_only_the_significance_levels_share_of_all_sign_flips_passes():
    sizes = np.abs(np.random.default_rng(0).standard_cauchy(10))
    signs = 1 - 2 * (np.arange(2**10)[:, None] >> np.arange(10) & 1)
    assert sum(run_gate(gains).passed for gains in signs * sizes) == int(0.05 * 2**10)


@pytest.mark.parametrize(("gain", "tracks"), [(0.5, 14), (1.5, 3)])
def test_a_better_model_passes_nine_times_in_ten(gain, tracks):
    assert pass_rate(gain, tracks) >= 0.9


def test_a_statistically_insignificant_gain_is_refused():
    figures = run_gate([2, -1, 0.5])
    assert failed(figures) == ["gain"]
    assert (
        "0.50 dB above that of version 1 on 3 validation tracks, which could be luck" in figures.explanation
    )
    assert run_gate([2, -1, 0.5], level=0.4).passed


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


def test_silent_stems_are_excluded_from_the_comparison():
    figures = run_gate([1, None, 1.2, 1.1], drums=[None] * 4)
    assert figures.passed
    assert (figures.stems["vocals"].tracks, figures.gain_db) == (3, pytest.approx(1.1))
    assert "Not compared, as no track has them: drums." in figures.explanation


@pytest.mark.parametrize("gains", [[], [9], [9, None], [None, None]])
def test_too_few_tracks_fail_the_gate(gains):
    assert failed(run_gate(gains)) == ["tracks"]

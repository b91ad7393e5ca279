import numpy as np
import pytest
from scipy import stats

from svs.evaluation.compared_models import ComparedModel
from svs.steps.model_differences import paired_differences, summarize

DIFFICULTY = np.array([1.0, 9.0, 4.0, -3.0])  # of four songs: far more than the models differ by


def model(name, sdr, trained_on=()):
    facts = {"digest": name, "architecture": "", "origin": None, "parameters": 1, "sample_rate": 8000}
    return ComparedModel(
        **facts,
        name=name,
        reference=name,
        channels=1,
        trained_on=list(trained_on),
        scores={"vocals": {"SDR": 0.0}},
        per_track=[{"vocals": {"SDR": None if np.isnan(each) else float(each)}} for each in sdr],
    )


def summary(*models, groups="abcd"):
    return summarize(models, list(paired_differences(models, groups, [])), "vocals")


def test_the_interval_is_the_paired_t_tests():
    better = DIFFICULTY + np.array([0.9, 1.2, 1.0, 1.3])
    models = [model("A", DIFFICULTY), model("B", better)]
    [found] = paired_differences(models, "abcd", [])
    assert (found.low, found.high) == pytest.approx(stats.ttest_rel(better, DIFFICULTY).confidence_interval())
    assert (found.model, found.baseline, found.mean, found.outcome) == (
        "B",
        "A",
        pytest.approx(1.1),
        "better",
    )
    assert next(paired_differences(models, "abcd", ["SDR"])).outcome == "worse"


def test_many_clips_of_one_song_count_once():
    models = [model("A", [0] * 22), model("B", [*np.linspace(1.9, 2.1, 20), -1, -1])]
    [as_songs] = paired_differences(models, list(map(str, range(22))), [])
    [grouped] = paired_differences(models, ["one"] * 20 + ["two", "three"], [])
    assert as_songs.outcome == "better"
    assert (grouped.outcome, grouped.mean, grouped.groups) == ("unclear", pytest.approx(0), 3)


def test_a_song_without_a_score_is_left_out_of_that_pair():
    [found] = paired_differences([model("A", [1, np.nan, 1, 1]), model("B", [2, 50, 3, np.nan])], "abcd", [])
    assert (found.mean, found.tracks) == (1.5, 2)


def test_the_summary_names_a_best_model_only_if_it_beats_every_other():
    noise = np.array([0.1, -0.1, 0.2, -0.2])
    first = model("A", DIFFICULTY)
    best = model("B", DIFFICULTY + 2 + noise)
    clear = "The best is B. It is 1.00 dB ahead of C in vocals SDR, which is too much to be chance."
    assert summary(first, best, model("C", DIFFICULTY + 1)) == clear
    assert summary(first, best, model("C", DIFFICULTY + 1.95)) == (
        "No model is shown to be best. B is 0.05 dB ahead of C in vocals SDR, "
        "and its difference from C could be chance."
    )
    assert "takes two groups" in summary(first, best, groups="aaaa")
    assert summary(model("B", DIFFICULTY + 2, ["a"]), first).endswith(
        "But B was trained on 1 of these songs."
    )
    assert "cannot be compared" in summary(first, model("B", [np.nan] * 4))

"""Fitting weights and choosing members, with separators whose errors are known."""

from dataclasses import replace

import numpy as np
import pytest

from svs.evaluation.ensemble_members import select
from svs.evaluation.ensemble_weights import measure
from svs.evaluation.validation import score_song
from svs.models.ensembles.build import average
from tests.separation.fake_models import separator_of, small_model
from tests.separation.test_combining import Known


class Noisy:
    """It gives the true vocals, plus noise of its own."""

    stems = ("vocals",)

    def __init__(self, corpus, seed, level):
        self.model = small_model(seed)
        self.truth = {corpus.mixture(song).tobytes(): corpus.stem(song, "vocals") for song in corpus.songs()}
        self.rng = np.random.default_rng(seed)
        self.level = level

    def separate(self, mixture, rate):
        return {"vocals": self.truth[mixture.tobytes()] + self.rng.normal(0, self.level, mixture.shape)}


class Quiet(Noisy):
    """It gives the true vocals, at the gain `level`."""

    def separate(self, mixture, rate):
        return {"vocals": self.level * self.truth[mixture.tobytes()]}


def measured_at(corpus, *levels, songs=None):
    separators = [Noisy(corpus, seed, level) for seed, level in enumerate(levels)]
    return measure(separators, corpus, corpus.songs()[:songs])


def first_weight(measured):
    return measured.fit(measured.models).config.weights["vocals"][0]


def test_weights_near_the_ideal_ones_as_the_songs_grow_in_number(corpus):
    measured = measured_at(corpus, 0.01, 0.02)  # the ideal weights are as 1 / variance: 0.8 and 0.2
    song = measured.errors["vocals"][0]

    def with_groups(count, repeats=1):
        songs = [replace(song, group=str(index)) for index in range(count)] * repeats
        return first_weight(replace(measured, errors={"vocals": songs}))

    assert 1 > with_groups(1) > with_groups(5) > with_groups(200) == pytest.approx(0.8, abs=0.015)
    assert with_groups(1, repeats=5) == with_groups(1, repeats=200)  # clips of one song are no new evidence


def test_one_song_that_a_member_gets_perfect_does_not_take_the_weights(corpus):
    equal = measured_at(corpus, 0.01, 0.01)
    [lucky] = measured_at(corpus, 0, 10, songs=1).errors["vocals"]
    songs = [replace(song, group=str(index)) for index, song in enumerate(equal.errors["vocals"] * 2)]
    with_lucky = replace(equal, errors={"vocals": [*songs, replace(lucky, group="lucky")]})
    assert first_weight(with_lucky) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("gain", [0.75, 0.7, 0.5])
def test_one_short_song_keeps_a_worse_member_from_diluting_the_best(corpus, gain):
    """Both make the same error, the second more of it, so no average beats the first."""
    separators = [Quiet(corpus, seed, each) for seed, each in enumerate([0.9, gain])]
    measured = measure(separators, corpus, corpus.songs()[:1])
    assert measured.sdr(measured.fit(measured.models), "vocals") == pytest.approx(20, abs=0.05)


def test_a_member_that_only_mends_a_few_seconds_does_not_lower_the_score(corpus):
    measured = measured_at(corpus, 0.01, 0.01, songs=1)
    errors = np.array([[0.1, 0.12]] * 6 + [[0.3, -0.6]] * 4)  # (seconds, members)
    song = replace(measured.errors["vocals"][0], products=np.einsum("si,sj->sij", errors, errors)[:, None])
    measured = replace(measured, errors={"vocals": [song]})
    assert measured.sdr(measured.fit(measured.models), "vocals") == pytest.approx(20, abs=0.01)


def test_a_useless_member_gets_almost_no_weight(corpus):
    assert first_weight(measured_at(corpus, 0.1, 0.005)) < 0.03


def test_the_predicted_score_is_what_the_ensemble_scores_with_members_of_two_rates(corpus):
    members = [Known({"vocals": 0.9}, rate=2400), Known({"vocals": 0.3})]
    songs = corpus.songs("valid")
    measured = measure([separator_of(member, backend="eager") for member in members], corpus, songs)
    for model in (*members, average(members), measured.fit(members)):
        scores = [
            score_song(separator_of(model, backend="eager"), corpus, song).sdr["vocals"] for song in songs
        ]
        assert measured.sdr(model, "vocals") == pytest.approx(np.mean(scores), abs=0.01)


@pytest.mark.parametrize(
    ("max_members", "budget", "kept"),
    [(5, None, [0, 1, 3, 4]), (3, None, [0, 1, 4]), (5, 3.5, [1, 3, 4]), (5, 2.5, [1, 4]), (5, 1.5, None)],
)
def test_the_most_useful_members_within_the_limits_are_chosen(corpus, max_members, budget, kept):
    measured = measured_at(corpus, 0.01, 0.011, 0.2, 0.02, 0.015)
    measured = replace(measured, real_time_factors=[5.0, 1.0, 1.0, 1.0, 1.0])
    chosen = select(measured, measured.models[-1], "vocals", max_members, budget)
    assert (chosen and [measured.models.index(member) for member in chosen.members]) == kept

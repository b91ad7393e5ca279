"""Tuning a recipe: spaces over nested settings, and a winner that can be pasted."""

import shlex

import pytest

from svs.errors import UserError
from svs.models.factory import apply_params
from svs.search.space import SearchSpace
from svs.settings.words import as_options
from svs.steps.configure import configure
from tests.commands import svs
from tests.search.rungs import search_in_this_process
from tests.tiny import tiny, write_params

AUGMENTS = "train.augment=[{speed: 0.0, mono: 0.5}, {speed: 0.0, mono: 0.0}]"


@pytest.mark.usefixtures("scripted_trainer")
def test_vary_replaces_the_grid_of_blocks_and_the_winner_is_given_as_options(corpus, monkeypatch):
    search_in_this_process(monkeypatch, corpus)
    write_params(f"data.source={corpus.version}")
    done = svs("search", "--vary", "train.learning_rate=[0.008, 0.02]", "--vary", AUGMENTS, "--trials", 3)
    assert "block" not in done.out
    assert "Tried: 3 of the 4 pairs of learning_rate and augment." in done.out
    assert "give --trials 4" in done.out
    assert "--set train.learning_rate=0.02 --set train.augment.speed=0.0 --set train.augment.mono" in done.out


@pytest.mark.usefixtures("scripted_trainer")
def test_a_cell_that_cannot_be_built_is_not_counted_as_untried(corpus, monkeypatch):
    search_in_this_process(monkeypatch, corpus)
    write_params(f"data.source={corpus.version}")
    done = svs("search", "--vary", "model.depth=[3, 4]", "--vary", "train.augment.mono={low: 0, high: 1}")
    assert "Tried: 2 of the 2 pairs of depth and mono." in done.out
    assert done.out.count("impossible") == 2
    assert "search.space.train.augment.mono tries only whole numbers" in done.err


def test_vary_needs_choices():
    assert "give a list or a range" in svs("search", "--vary", "train.loss=si-sdr", status=2).err


@pytest.mark.parametrize(
    "params",
    [
        {"train.learning_rate": 1.2345678e-05, "train.clip_norm": None, "model.tdf_bias": False},
        {"model.block": ["tfc", "tdf", "tdc", "tfc"], "train.loss": {"si-sdr": 0.1, "native": 1.0}},
        {"train.loss.si-sdr": 0.1, "train": {"optimizer": "adamw", "augment": {"pitch": 0.5}}},
        {"preset": "dgru-small", "model.depth": 1},
    ],
)
def test_the_pasted_options_give_the_winners_settings(params):
    words = shlex.split(as_options(params))
    options = list(zip(words[::2], words[1::2], strict=True))
    assignments = [value for option, value in options if option == "--set"]
    pasted = configure(preset=dict(options).get("--preset"), assignments=assignments).settings
    winner = apply_params(configure().settings, params)
    assert (pasted.model, pasted.train) == (winner.model, winner.train)


def test_a_section_as_a_choice_changes_only_its_own_settings_and_can_be_the_baseline():
    recipes = "[{optimizer: adamw, learning_rate: 0.001}, {optimizer: muon, augment: {gain_db: 4.0}}]"
    settings = tiny(f"search.space={{train: {recipes}}}").study
    space = SearchSpace.of(settings)
    [start] = space.starting_points(settings)
    assert apply_params(settings, space.decode(start)).train == settings.train
    other = apply_params(settings, space.kinds()[0]).train
    assert (other.optimizer, other.learning_rate, other.steps) == ("adamw", 0.001, 12)


def test_set_fixes_a_setting_within_a_section_too():
    space = "search.space={train.augment: [{speed: 0.1, mono: 0.5}, {speed: 0.2}]}"
    settings = configure(assignments=[space, "train.augment.speed=0.3"], searching=True).settings
    assert settings.search.space == {"train.augment": [{"mono": 0.5}, {}]}


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ("{train.augment: [{sped: 0}, {}]}", "search.space.train.augment.sped: this is not a setting"),
        ("{train: [{steps: 5}, {}]}", "search.space.train.steps: this is not a setting"),
        ("{train.augment: [{speed: 2}, {}]}", "search.space.train.augment.speed: should be"),
        (
            "{train.augment: [{speed: 0}, {}], train.augment.speed: [0, 1]}",
            "train.augment.speed twice",
        ),
    ],
)
def test_a_mistake_within_a_section_is_refused_at_its_path(space, message):
    with pytest.raises(UserError, match=message):
        configure(assignments=[f"search.space={space}"], searching=True)
